import { type ActorRef, defineActor } from 'postlane';
import { anyOf, type Clique, extensionsOf, type Graph } from './graph.ts';

type Peer = ActorRef<{ arrive(particle: Clique): void; finished(): void }>;

export interface Census {
  arrived: number;
  /** Those that are not at a leaf. */
  winners: number;
  example: Clique | undefined;
}

/** Holds a share of the particles, each of which is a clique that grows by a vertex a stage. */
export const Searcher = defineActor({
  name: 'Searcher',
  state: (graph: Graph) => ({
    graph,
    winners: [[]] as Clique[],
    arrivals: [] as Clique[],
    finishedPeers: 0,
  }),
  on: {
    /** Moves on `copies` copies of each winner, on average, and replies with how many that was. */
    async advance({ peers, copies }: { peers: Peer[]; copies: number }): Promise<number> {
      const { graph, winners } = this.state;
      const particles = winners.flatMap((clique) => {
        const choices = extensionsOf(graph, clique);
        const length = Math.floor(copies + Math.random());
        return Array.from({ length }, () => [...clique, anyOf(choices)]);
      });
      // One at a time: particles sent together would share a quorum, and so a fate.
      for (const particle of particles) await anyOf(peers).send('arrive', particle);
      // A mailbox passes over a message only to get to a later one, so the last is never lost.
      await Promise.all(peers.map((peer) => peer.send('finished')));
      return particles.length;
    },
    arrive(particle: Clique): void {
      this.state.arrivals.push(particle);
    },
    finished(): void {
      this.state.finishedPeers++;
      this.unstash();
    },
    /** Ends the stage, once all the peers have finished it. */
    census(peers: number): Census {
      const { state } = this;
      if (state.finishedPeers < peers) return this.stash();
      const arrivals = state.arrivals.splice(0);
      state.finishedPeers = 0;
      state.winners = arrivals.filter((clique) => extensionsOf(state.graph, clique).length > 0);
      return { arrived: arrivals.length, winners: state.winners.length, example: arrivals[0] };
    },
  },
});
