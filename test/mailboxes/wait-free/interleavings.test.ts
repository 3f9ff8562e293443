import * as api from 'postlane/queues';
import { describe, expect, it } from 'vitest';
import * as queues from '../../../dist/mailboxes/wait-free/open.js';
import { campaign } from '../../support/campaign.ts';
import { mutant } from '../../support/mutant.ts';
import { ALGORITHMS, LIMITS } from '../../support/queue-contract.ts';
import { seeded } from '../../support/random.ts';
import {
  exploreAll,
  exploreSeeded,
  interfereWith,
  runOnce,
  type Scenario,
} from '../../support/scheduler.ts';
import { bounds, traffic } from './traffic.ts';
import { wakeUps } from './wake-ups.ts';

/** Stops `victim` after 0 steps, then 1, and so on until it always outruns the stop. */
function atEachStep(
  victim: string,
  make: (stops) => Scenario,
  explore: (scenario: Scenario, step: number) => number,
) {
  let runs = 0;
  for (let step = 0, wasStopped = true; wasStopped; step++) {
    wasStopped = false;
    const scenario = make({ [victim]: step });
    runs += explore(() => {
      const { scripts, check } = scenario();
      return {
        scripts,
        check(threads) {
          wasStopped ||= threads.some(({ state }) => state === 'stopped');
          check(threads);
        },
      };
    }, step);
  }
  return runs;
}

const sampled = (runs: number) => (scenario: Scenario, step: number) =>
  exploreAll(scenario, 0) + exploreSeeded(scenario, runs, step * runs);

/** Each takes the modules to test and an algorithm, throws at a bad schedule, and counts the rest. */
const trials = {
  'one producer races the consumer': ({ queues }, algorithm) =>
    exploreAll(traffic(queues, { algorithm, queued: [0], offers: [1], takes: 2, bodyBytes: 2 }), 2),

  'a producer refills the smallest lane': ({ queues }, algorithm) =>
    exploreAll(traffic(queues, { algorithm, offers: [2], takes: 2, laneBytes: 16 }), 2),

  'two producers race the consumer': ({ queues }, algorithm, preemptions = 2) =>
    exploreAll(traffic(queues, { algorithm, offers: [1, 1], takes: 1 }), preemptions),

  'two producers race the consumer of a backlog': ({ queues }, algorithm) =>
    exploreAll(traffic(queues, { algorithm, queued: [1, 2], offers: [1, 1, 0], takes: 2 }), 1),

  'four producers cross the counters’ limits': ({ queues }, algorithm) =>
    LIMITS.map((limit, at) =>
      exploreSeeded(
        traffic(queues, { algorithm, offers: [3, 2, 2, 3], takes: 8, laneBytes: 32, limit }),
        50,
        50 * at,
      ),
    ).reduce((a, b) => a + b),

  'a producer is frozen for good at each step': ({ queues }, algorithm) =>
    atEachStep(
      'p0',
      (stops) => traffic(queues, { algorithm, offers: [2, 2], takes: 2, stops }),
      sampled(2),
    ),

  'the consumer is frozen for good at each step': ({ queues }, algorithm) =>
    atEachStep(
      'c',
      (stops) => traffic(queues, { algorithm, queued: [0], offers: [1, 1], takes: 1, stops }),
      (scenario, step) => exploreSeeded(scenario, 3, 3 * step),
    ),

  'a producer is killed at each step and replaced': ({ queues }, algorithm) =>
    atEachStep(
      'p0',
      (stops) =>
        traffic(queues, {
          algorithm,
          offers: [2, 1],
          takes: 2,
          bodyBytes: 2,
          stops,
          sequel: 'successor',
        }),
      sampled(3),
    ),

  'a producer is killed at each step and only repaired': ({ queues }, algorithm) =>
    atEachStep(
      'p0',
      (stops) =>
        traffic(queues, {
          algorithm,
          queued: [0],
          offers: [1, 1],
          takes: 2,
          stops,
          sequel: 'repair',
        }),
      sampled(3),
    ),

  'the consumer is killed at each step and replaced': ({ queues }, algorithm) =>
    atEachStep(
      'c',
      (stops) =>
        traffic(queues, {
          algorithm,
          queued: [1],
          offers: [1, 1],
          takes: 2,
          stops,
          sequel: 'successor',
        }),
      (scenario, step) => exploreSeeded(scenario, 6, 6 * step),
    ),

  'a new consumer opens while a producer announces': ({ queues }, algorithm) =>
    exploreAll(
      traffic(queues, {
        algorithm,
        offers: [1, 1],
        takes: 1,
        stops: { c: 0 },
        sequel: 'successor',
      }),
      1,
    ),

  'every thread is killed somewhere and replaced': ({ queues }, algorithm) => {
    let runs = 0;
    for (let seed = 0; seed < 80; seed++) {
      const random = seeded(seed);
      const step = () => Math.floor(random() * 2 * bounds(algorithm, 3).enqueue);
      const stops = { p0: step(), p1: step(), p2: step(), c: step() };
      runs += exploreSeeded(
        traffic(queues, { algorithm, offers: [2, 2, 2], takes: 4, stops, sequel: 'successor' }),
        1,
        seed,
      );
    }
    return runs;
  },

  'the consumer parks as a record arrives': ({ api }, algorithm) =>
    exploreAll(wakeUps(api, { algorithm, offers: [1] }), 2),

  'the consumer parks between the records of three producers': ({ api }, algorithm) =>
    exploreSeeded(wakeUps(api, { algorithm, offers: [2, 2, 2] }), 30),

  'a waker is killed at each step and resumes from its count': ({ api }, algorithm) =>
    atEachStep('p0', (stops) => wakeUps(api, { algorithm, offers: [2], stops }), sampled(2)),

  'a waker is killed at each step and only repaired': ({ api }, algorithm) =>
    atEachStep(
      'p0',
      (stops) => wakeUps(api, { algorithm, offers: [1], stops, sequel: 'repair' }),
      sampled(2),
    ),

  'a waker is killed at each step and another must wake the consumer': ({ api }, algorithm) =>
    atEachStep(
      'p0',
      (stops) => wakeUps(api, { algorithm, offers: [1, 1], stops, sequel: 'nothing' }),
      sampled(2),
    ),

  'the sleeper is killed at each step and replaced': ({ api }, algorithm) =>
    atEachStep('c', (stops) => wakeUps(api, { algorithm, offers: [2], stops }), sampled(2)),

  'the others finish a call after each step of one thread': ({ queues }, algorithm) => {
    const flood = bounds(algorithm, 3).enqueue + 10;
    const plan = { algorithm, laneBytes: 1024, queued: [0], takes: flood };
    const plans = {
      p0: { ...plan, offers: [1, 0, flood] },
      c: { ...plan, offers: [flood, 0, flood], takes: 1 },
    };
    return Object.entries(plans).flatMap(([victim, each]) =>
      runOnce(traffic(queues, each), interfereWith(victim, 1)),
    ).length;
  },
};

describe.each(ALGORITHMS)('%s keeps its promises and its bounds when', (algorithm) => {
  const longest = 'two producers race the consumer';

  it.each(Object.keys(trials).filter((name) => name !== longest))('%s', (name) => {
    const runs = trials[name]({ queues, api }, algorithm);
    expect(runs).toBeGreaterThan(5);
  });

  campaign(`${longest} (preemptions: %i)`, { short: 1, long: 2 }, (preemptions) => {
    expect(trials[longest]({ queues }, algorithm, preemptions)).toBeGreaterThan(5);
  });
});

const fault = (file: string, find: string | RegExp, replace: string) => ({
  file: `mailboxes/wait-free/${file}.js`,
  find,
  replace,
});

describe('a trial fails with', () => {
  it.each<[string, string, ReturnType<typeof fault>, keyof typeof trials, RegExp]>([
    [
      'no horizon',
      'lanes',
      fault('lanes', /return ahead < 0 .*/, 'lane.key = stamp; return true;'),
      'two producers race the consumer of a backlog',
      /Not linearizable/,
    ],
    [
      'one scan',
      'lanes',
      fault('lanes', 'rank !== first', 'rank > first'),
      'two producers race the consumer',
      /Not linearizable/,
    ],
    [
      'one scan',
      'slotqueue',
      fault('slotqueue', 'this.scan(winner);', ''),
      'two producers race the consumer',
      /Not linearizable/,
    ],
    [
      'one try',
      'slotqueue',
      fault('slotqueue', 'if (!this.tryAnnounce(stamp))', ''),
      'one producer races the consumer',
      /Not linearizable/,
    ],
    [
      'one try',
      'ltqueue',
      fault('ltqueue', 'if (!this.tryRefresh(cell, lane))', ''),
      'one producer races the consumer',
      /Not linearizable/,
    ],
    [
      'tries without end',
      'ltqueue',
      fault(
        'ltqueue',
        /if \(!this.tryRefresh\(cell, lane\)\)\s+.*/,
        'while (!this.tryRefresh(cell, lane));',
      ),
      'the others finish a call after each step of one thread',
      /Over its bound/,
    ],
    [
      'no repair of a producer',
      'slotqueue',
      fault('slotqueue', 'this.announce(unannounced);', ';'),
      'a producer is killed at each step and replaced',
      /Not linearizable/,
    ],
    [
      'no repair of a producer',
      'ltqueue',
      fault('ltqueue', /(?<=way to the root\.\s+)this.tree.refresh\(this.front\);/, ''),
      'a producer is killed at each step and only repaired',
      /Stranded/,
    ],
    [
      'no repair of a consumer',
      'slotqueue',
      fault('indexed', 'index.repair(this.lanes);', ''),
      'the consumer is killed at each step and replaced',
      /Not linearizable/,
    ],
    [
      'no repair of a consumer',
      'ltqueue',
      fault('indexed', 'index.repair(this.lanes);', ''),
      'the consumer is killed at each step and replaced',
      /Not linearizable/,
    ],
    [
      'a repair that fills empty slots',
      'slotqueue',
      fault('slotqueue', 'if (this.read(lane.rank) !== NO_STAMP)', ''),
      'a new consumer opens while a producer announces',
      /Not linearizable/,
    ],
    [
      'publishing before writing the header',
      'lanes',
      fault('lane', /(words\[header\] = length;[\s\S]*?)(Atomics.store\(.*)/, '$2 $1'),
      'one producer races the consumer',
      /Torn/,
    ],
    [
      'publishing before writing the body',
      'lanes',
      fault('producer', /(lane.memory.bytes.set.*)([\s\S]*?lane.publish.*)/, '$2 $1'),
      'a waker is killed at each step and resumes from its count',
      /out of turn/,
    ],
    [
      'counting after publishing',
      'lanes',
      fault(
        'producer',
        /this.enqueueCount.add.*\s+(lane.publish.*)/,
        '$1 this.enqueueCount.add(lane.position);',
      ),
      'a waker is killed at each step and resumes from its count',
      /out of turn/,
    ],
    [
      'no re-check before parking',
      'lanes',
      fault('wakeup', '!hasWork()', 'true'),
      'the consumer parks as a record arrives',
      /Asleep/,
    ],
    [
      'no ring after a repair',
      'lanes',
      fault('producer', /(?<=and ringing\.\s+)this.waker.wake\(\);/, ''),
      'a waker is killed at each step and only repaired',
      /Asleep/,
    ],
  ])('%s in %s', async (_, algorithm, edit, trial, symptom) => {
    const { load } = mutant(edit);
    const [queues, api] = await Promise.all(
      ['open', 'index'].map((file) => load(`mailboxes/wait-free/${file}.js`)),
    );
    expect(() => trials[trial]({ queues, api }, algorithm)).toThrow(symptom);
  });
});
