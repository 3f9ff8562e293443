import { ALL_WAITS, THREAD_WAITS } from '../threads/deadlock-detector.ts';
import { keyOf, merged, type WaitGraph } from '../threads/wait-graph.ts';
import { statsSourcesOf } from './stats.ts';
import type { SystemState } from './system-state.ts';

/** Who waits for whom on this node's threads, but for those that are blocked. */
export async function nodeWaits(state: SystemState): Promise<WaitGraph> {
  const { query } = statsSourcesOf(state);
  const { listening } = state.workers;
  const graphs = await Promise.all(
    listening.map((each) => query.ask(each, THREAD_WAITS, undefined)),
  );
  const stored = { waits: [], full: state.persistence?.fullMailboxes().map(keyOf) ?? [] };
  return merged([
    state.runtime.deadlocks.graph(),
    stored,
    ...graphs.filter((each) => each !== undefined),
  ]);
}

/** Has the main thread gather the whole graph for any thread's deadlock detector. */
export function serveWaitGraphs(state: SystemState): void {
  state.runtime.rpc.provide(ALL_WAITS, async () => {
    const [own, peers = []] = await Promise.all([nodeWaits(state), state.remoting?.peerWaits()]);
    return merged([own, ...peers]);
  });
}
