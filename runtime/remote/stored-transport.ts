import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { quote } from '../messaging/quote.ts';
import type { Request } from '../persistence/protocol.ts';
import type { Switchboard } from '../persistence/request-router.ts';
import type { Node } from './node.ts';
import { customsFor } from './ref-rewriter.ts';
import { procedure } from './rpc.ts';
import { breach } from './wire-format.ts';

const STORED = procedure<{ request: Request }, unknown>('stored', { request: is.record });

/** Carries requests between the stores of two nodes, the outboxes' parcels among them. */
export function employCourier(node: Node, switchboard: Switchboard | undefined): void {
  const { outward, inward } = customsFor(node.outpost.refs, node.outpost.site);

  node.provide(STORED, ({ request }, caller) => {
    if (switchboard === undefined) {
      const text = `Node ${quote(node.name)} has no store, and so no recoverable actors. Give its createSystem the \`store\` option.`;
      throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
    }
    // Spawning has a procedure of its own, which knows only listed definitions.
    if (request.kind === 'spawn') throw breach('A spawn came as a stored request');
    let checked: Request;
    try {
      checked = inward.request(request);
    } catch (error) {
      throw breach((error as Error).message);
    }
    return switchboard
      .serve(checked, () => caller.hasLeft)
      .then((answer) => outward.answer(request.kind, answer));
  });

  if (switchboard === undefined) return;
  switchboard.courier = {
    async carry(peer, request) {
      const answer = await node.call(peer, STORED, { request: outward.request(request) });
      return inward.answer(request.kind, answer);
    },
  };
}
