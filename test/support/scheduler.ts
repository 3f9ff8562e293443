import { seeded } from './random.ts';
import { type Tracer, withTracedMemory } from './traced-memory.ts';

/*
 * A deterministic scheduler for real, synchronous, shared-memory code. A step is one shared access.
 * To stop a thread it throws out of the access; to resume it, it runs the thread's body again from
 * the top and answers its earlier accesses from a log. So a body must open its own handles, depend
 * only on what it reads from shared memory, and report only through `self.calls`.
 *
 * It explores sequentially consistent executions: no reordering by compiler or processor.
 */

export interface Script {
  name: string;
  body(self: Thread): void;
  /** Killed, or frozen for good, after this many steps. */
  stopsAfter?: number;
}

/** A call that has taken a step. Its times are its first and last steps'; unfinished is Infinity. */
export interface Call {
  kind: string;
  argument: any;
  result?: any;
  start: number;
  end: number;
  steps: number;
}

/** Picks who takes the next step. `last` took the previous one, and is absent if it cannot go on. */
export type Policy = (ready: Thread[], last?: Thread) => Thread;

/** Fresh memory and the threads that share it. `check` throws if the outcome is wrong. */
export type Scenario = () => { scripts: Script[]; check(threads: Thread[]): void };

const SUSPEND = Symbol('suspend');
const MAX_STEPS = 50_000;

export class Thread {
  readonly name: string;
  state: 'starting' | 'ready' | 'joining' | 'asleep' | 'finished' | 'stopped' = 'starting';
  steps = 0;
  calls: Call[] = [];
  awaited: Thread[] = [];
  sleepsOn?: { buffer: ArrayBufferLike; byte: number };
  private readonly script: Script;
  private readonly execution: Execution;
  private readonly log: { result: unknown; time: number }[] = [];
  private cursor = 0;
  private isQuiet = false;
  private current?: Call;

  constructor(script: Script, execution: Execution) {
    this.name = script.name;
    this.script = script;
    this.execution = execution;
  }

  get hasEnded() {
    return this.state === 'finished' || this.state === 'stopped';
  }

  /** Runs `action`, and records it in `calls`. */
  call<T>(kind: string, action: () => T, argument?: unknown): T {
    const call: Call = { kind, argument, start: Infinity, end: Infinity, steps: 0 };
    this.current = call;
    call.result = action();
    call.end = this.log[this.cursor - 1]?.time;
    this.current = undefined;
    return call.result;
  }

  /** Runs `action` with no other thread in between, and without counting its steps. */
  quietly<T>(action: () => T): T {
    this.isQuiet = true;
    const result = action();
    this.isQuiet = false;
    return result;
  }

  /** Waits until the named threads have finished or been killed. */
  join(...names: string[]) {
    this.awaited = this.execution.threads.filter(({ name }) => names.includes(name));
    if (!this.awaited.every((thread) => thread.hasEnded)) this.suspend('joining');
  }

  resume() {
    this.cursor = 0;
    this.calls = [];
    this.current = undefined;
    try {
      this.script.body(this);
      this.state = 'finished';
    } catch (thrown) {
      if (thrown !== SUSPEND) throw thrown;
    }
  }

  access<T>(perform: () => T): T {
    if (this.cursor === this.log.length) {
      if (!this.isQuiet) {
        if (this.steps === this.script.stopsAfter) this.suspend('stopped');
        if (!this.execution.grants(this)) this.suspend('ready');
        this.steps++;
      }
      this.log.push({ result: perform(), time: this.execution.tick() });
    }
    const { result, time } = this.log[this.cursor++];
    if (this.current && this.current.steps++ === 0) {
      this.current.start = time;
      this.calls.push(this.current);
    }
    return result as T;
  }

  suspend(state: Thread['state']): never {
    this.state = state;
    throw SUSPEND;
  }
}

class Execution {
  readonly threads: Thread[];
  running!: Thread;
  private readonly policy: Policy;
  /** Chosen for the next step, which it has yet to take. */
  private chosen?: Thread;
  private clock = 0;

  constructor(scripts: Script[], policy: Policy) {
    this.threads = scripts.map((script) => new Thread(script, this));
    this.policy = policy;
  }

  run() {
    for (;;) {
      // A thread first runs up to a step, so that the policy chooses only among real steps.
      let next = this.chosen ?? this.threads.find(canStart);
      if (next && !this.chosen) next.state = 'starting';
      if (!next) {
        const ready = this.ready();
        if (ready.length === 0) return;
        next = this.chosen = this.policy(ready);
      }
      this.running = next;
      next.resume();
      if (this.chosen === next) this.chosen = undefined;
    }
  }

  grants(thread: Thread): boolean {
    if (thread.state === 'starting') return false;
    this.chosen ??= this.policy(this.ready(), thread);
    if (this.chosen !== thread) return false;
    this.chosen = undefined;
    return true;
  }

  tick(): number {
    if (this.clock === MAX_STEPS) throw new Error(`No end after ${MAX_STEPS} steps`);
    return this.clock++;
  }

  private ready() {
    return this.threads.filter(({ state }) => state === 'ready');
  }
}

const canStart = ({ state, awaited }: Thread) =>
  state === 'starting' || (state === 'joining' && awaited.every((thread) => thread.hasEnded));

let execution: Execution;

const tracer: Tracer = {
  access: (perform) => execution.running.access(perform),
  wait(view, index, isUnchanged) {
    const thread = execution.running;
    const result = thread.access(() => {
      if (!isUnchanged()) return 'not-equal';
      thread.sleepsOn = { buffer: view.buffer, byte: view.byteOffset + 4 * index };
      return 'ok';
    });
    if (thread.sleepsOn) thread.suspend('asleep');
    return result;
  },
  notify: (view, index) =>
    execution.running.access(() => {
      for (const thread of execution.threads) {
        const { buffer, byte } = thread.sleepsOn ?? {};
        if (buffer !== view.buffer || byte !== view.byteOffset + 4 * index) continue;
        thread.sleepsOn = undefined;
        thread.state = 'starting';
      }
    }),
};

/** Runs the scenario once under each policy. A failure names the schedule that caused it. */
function runAll(scenario: Scenario, schedules: Iterable<[policy: Policy, name: () => string]>) {
  let runs = 0;
  withTracedMemory(tracer, () => {
    for (const [policy, name] of schedules) {
      const { scripts, check } = scenario();
      execution = new Execution(scripts, policy);
      try {
        execution.run();
        check(execution.threads);
      } catch (cause) {
        const stops = scripts
          .filter(({ stopsAfter }) => stopsAfter !== undefined)
          .map((script) => `, ${script.name} stopped after ${script.stopsAfter} steps`);
        throw new Error(`${(cause as Error).message} (${name()}${stops.join('')})`, { cause });
      }
      runs++;
    }
  });
  return runs;
}

/** Runs one schedule, and returns its threads. By default each runs for as long as it can. */
export function runOnce(scenario: Scenario, policy: Policy = (ready, last) => last ?? ready[0]) {
  runAll(scenario, [[policy, () => 'a fixed schedule']]);
  return execution.threads;
}

/** Runs every schedule that interrupts a running thread at most `preemptions` times. Counts them. */
export function exploreAll(scenario: Scenario, preemptions: number): number {
  function* schedules(): Iterable<[Policy, () => string]> {
    const path: { taken: number; options: number }[] = [];
    do {
      const turns: string[] = [];
      let depth = 0;
      let budget = preemptions;
      const policy: Policy = (ready, last) => {
        let next = last ?? ready[0];
        if (ready.length > 1 && (!last || budget > 0)) {
          path[depth] ??= { taken: 0, options: ready.length };
          next = ready[(ready.indexOf(next) + path[depth++].taken) % ready.length];
        }
        if (last && next !== last) budget--;
        if (next !== last) turns.push(`${next.name} from step ${next.steps}`);
        return next;
      };
      yield [policy, () => `schedule: ${turns.join(', ')}`];
      while (path.length > 0 && ++path.at(-1)!.taken === path.at(-1)!.options) path.pop();
    } while (path.length > 0);
  }
  return runAll(scenario, schedules());
}

/** Runs one random schedule for each seed from `firstSeed`. A failure prints its seed. */
export function exploreSeeded(scenario: Scenario, runs: number, firstSeed = 0): number {
  function* schedules(): Iterable<[Policy, () => string]> {
    for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
      const random = seeded(seed);
      const switchRate = 0.03 + 0.4 * random() ** 2;
      const policy: Policy = (ready, last) =>
        last && random() > switchRate ? last : ready[Math.floor(random() * ready.length)];
      yield [policy, () => `seed ${seed}`];
    }
  }
  return runAll(scenario, schedules());
}

/** After each step of `victim`, every other thread finishes `calls` more calls. */
export function interfereWith(victim: string, calls: number): Policy {
  const quota = new Map<Thread, number>();
  const finished = (thread: Thread) =>
    thread.calls.length - (thread.calls.at(-1)?.end === Infinity ? 1 : 0);
  return (ready) => {
    const owing = ready.find((thread) => finished(thread) < (quota.get(thread) ?? 0));
    if (owing) return owing;
    for (const other of ready) if (other.name !== victim) quota.set(other, finished(other) + calls);
    return ready.find(({ name }) => name === victim) ?? ready[0];
  };
}
