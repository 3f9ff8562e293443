import { expect, it, onTestFinished } from 'vitest';
import { upTo } from '../../support/system.ts';
import actors, { request } from './async-context.actors.js';
import { openNotes } from './notes.js';
import { onEveryPlacement } from './placements.ts';

const ofOthers = (stores: unknown[]) =>
  stores.filter((store, id) => store !== undefined && store !== id);

onEveryPlacement(actors, ({ shared }) => {
  it.each(['whose', 'whoseLater'])('shows %s its own caller’s store or none', async (name) => {
    const { spawn } = shared();
    const args = openNotes(onTestFinished).id;
    const [ref, neighbour] = await Promise.all(upTo(2).map(() => spawn('Witness', { args })));
    const asks = upTo(20).map((id) => request.run(id, () => ref.ask(name)));
    expect(ofOthers(await Promise.all(asks))).toEqual([]);
    expect(ofOthers(await neighbour.ask('askAsEach', { ref, name, count: 20 }))).toEqual([]);
  });

  it('keeps to one turn what an async handler enters', async () => {
    const { spawn } = shared();
    const args = openNotes(onTestFinished).id;
    const refs = await Promise.all(upTo(4).map(() => spawn('Witness', { args })));
    const seen = await Promise.all(upTo(8).map((id) => refs[id % 4].ask('enter', id)));
    expect(seen).toEqual(upTo(8).map((kept) => ({ found: undefined, kept })));
  });

  it('shows no store to hooks, timers and abort listeners', async () => {
    const notes = openNotes(onTestFinished);
    const ref = await request.run('spawner', () => shared().spawn('Witness', { args: notes.id }));
    await request.run('setter', () => ref.ask('setTimer'));
    await expect.poll(() => notes.read().map(([what]) => what)).toContain('timer');
    await request.run('failer', () => ref.ask('fail', 'restart').catch(() => {}));
    await ref.ask('whose');
    await request.run('stopper', () => ref.stop());
    const life = ['started', 'abort', 'stopped'];
    const expected = [...life.toSpliced(1, 0, 'timer'), ...life];
    expect(notes.read()).toEqual(expected.map((what) => [what, undefined]));
  });
});
