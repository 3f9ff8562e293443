import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { quote } from '../messaging/quote.ts';
import type { Request } from '../persistence/protocol.ts';
import type { RequestRouter } from '../persistence/request-router.ts';
import type { Node } from './node.ts';
import { rewritersFor } from './ref-rewriter.ts';
import { procedure } from './rpc.ts';
import { protocolError } from './wire-format.ts';

const STORED = procedure<{ request: Request }, unknown>('stored', { request: is.record });

/** Carries requests between the stores of two nodes, the outboxes' entries among them. */
export function connectStores(node: Node, requestRouter: RequestRouter | undefined): void {
  const { outward, inward } = rewritersFor(node.refProvider.refs, node.refProvider.runtime);

  const dropWatches = (): void => requestRouter?.coordinator.tracker.watchers.dropAbandoned();

  node.provide(STORED, ({ request }, caller) => {
    if (requestRouter === undefined) {
      const text = `Node ${quote(node.name)} has no store, and so no recoverable actors. Give its createSystem the \`store\` option.`;
      throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
    }
    // Spawning has a procedure of its own, which knows only listed definitions.
    if (request.kind === 'spawn') throw protocolError('A spawn came as a stored request');
    let checked: Request;
    try {
      checked = inward.request(request);
    } catch (error) {
      throw protocolError((error as Error).message);
    }
    if (checked.kind === 'watch') caller.onLeave.add(dropWatches);
    return requestRouter
      .serve(checked, () => caller.hasLeft)
      .then((answer) => outward.answer(request.kind, answer));
  });

  if (requestRouter === undefined) return;
  requestRouter.transport = {
    async carry(peer, request) {
      const answer = await node.call(peer, STORED, { request: outward.request(request) });
      return inward.answer(request.kind, answer);
    },
  };
}
