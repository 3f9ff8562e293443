import * as is from '../../mailboxes/validation.ts';
import type { NodeOptions } from '../../transports/websocket/index.ts';
import { Queues } from '../mailboxes/distributed/registry.ts';
import type { StoreSpec } from '../persistence/options.ts';
import type { Core } from '../system/system-state.ts';
import { Node } from './node.ts';
import { employCourier } from './stored-transport.ts';

/**
 * Makes a system a node. Call it before any actor or worker has started. A system that is about to
 * open `store` calls the result afterwards: until then, what peers ask of it waits.
 */
export async function openNode(
  core: Core,
  options: NodeOptions,
  store?: StoreSpec,
): Promise<() => void> {
  is.checkValue('createSystem', 'node', options, is.record);
  const node = new Node(core, options);
  await node.open(options);
  core.parts.push(node, new Queues(node, options.unreachableMs));
  core.neighbours = node;
  const serve = (): void => {
    const { recovery } = core;
    employCourier(node, recovery?.switchboard);
    const isBuffered = recovery !== undefined && store?.options.durability === 'buffered';
    node.serve(isBuffered ? () => recovery.sync() : undefined);
  };
  if (store === undefined) serve();
  return serve;
}
