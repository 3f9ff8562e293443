import { expect, it } from 'vitest';
import { campaign } from '../support/campaign.ts';
import { besideJoinedBuild } from '../support/joined.ts';
import { runProgram } from '../support/system.ts';

const fixture = (name: string) => new URL(`./fixtures/${name}`, import.meta.url);

campaign(
  '%i worker kills under load lose only messages in hand, and leak nothing',
  { short: 8, long: 200 },
  async (kills) => {
    const { stdout } = await runProgram(
      besideJoinedBuild(fixture('kills.js'), fixture('kill-actors.js')),
      [`${kills}`],
      ['--expose-gc'],
    );
    const { deaths, results, early, late } = JSON.parse(stdout);
    expect(deaths).toBe(kills);
    expect(results).toHaveLength(3);
    for (const line of results) {
      expect(line).toMatchObject({ bad: 0, unaccounted: 0, lostInSilence: 0 });
      expect(line.deadLetters).toBeLessThanOrEqual(deaths);
      expect(line.received).toBeGreaterThan(deaths);
    }
    expect(late).toMatchObject({ files: early.files, ports: early.ports });
    // A leaked worker would cost about 10 MB of each, and three quarters of the kills lie between.
    expect(late.heapUsed - early.heapUsed).toBeLessThan(2e6);
    expect(late.rss - early.rss).toBeLessThan(60e6);
  },
);

it('the memory of stopped waitFree mailboxes comes back, also with a worker that is idle', {
  tags: ['long'],
}, async () => {
  const { stdout } = await runProgram(fixture('churn.js'));
  // The mailboxes held 390 MB in all.
  expect(Number(stdout)).toBeLessThan(350e6);
});
