import { expect, it, onTestFinished } from 'vitest';
import { openNotes } from './notes.js';
import { onEveryPlacement, placements } from './placements.ts';
import actors from './shutdown.actors.js';

const [here] = placements;

onEveryPlacement(
  actors,
  ({ placement, fresh }) => {
    it('passes on what `stopped` hooks flush at shutdown, from stage to stage', async () => {
      const { spawn, home, eventsOf } = await fresh();
      const notes = openNotes(onTestFinished);
      const beside = { ...here, onNode: placement.onNode };
      const sink = await spawn('Sink', { args: notes.id, at: { ...beside, onWorker: true } });
      const middle = await spawn('Batcher', {
        args: sink,
        at: { ...beside, onWorker: !placement.onWorker },
      });
      const first = await spawn('Batcher', { args: middle });
      for (const item of [1, 2, 3]) await first.ask('put', item);
      expect(await home.shutdown()).toEqual({ unfinished: [] });
      expect(notes.read()).toEqual([1, 2, 3]);
      expect(eventsOf('dead-letter')).toEqual([]);
    });
  },
  // A member's actors may be on the other member, which does not shut down.
  { applies: ({ inCluster }) => !inCluster },
);
