import * as is from '../../mailboxes/validation.ts';
import type { NodeOptions } from '../../transports/websocket/index.ts';
import { QueueRegistry } from '../mailboxes/distributed/registry.ts';
import type { StoreSpec } from '../persistence/options.ts';
import type { SystemState } from '../system/system-state.ts';
import { Node } from './node.ts';
import { connectStores } from './stored-transport.ts';

/**
 * Makes a system a node. Call it before any actor or worker has started. A system that is about to
 * open `store` calls the result afterwards: until then, what peers ask of it waits.
 */
export async function openNode(
  state: SystemState,
  options: NodeOptions,
  store?: StoreSpec,
): Promise<() => void> {
  is.checkValue('createSystem', 'node', options, is.record);
  const node = new Node(state, options);
  await node.open(options);
  state.subsystems.push(node, new QueueRegistry(node, options.unreachableMs));
  state.remoting = node;
  const serve = (): void => {
    const { persistence } = state;
    connectStores(node, persistence?.requestRouter);
    const isBuffered = persistence !== undefined && store?.options.durability === 'buffered';
    node.serve(isBuffered ? () => persistence.sync() : undefined);
  };
  if (store === undefined) serve();
  return serve;
}
