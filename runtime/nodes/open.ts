import * as is from '../../mailboxes/options.ts';
import type { NetworkOptions } from '../../transports/websocket/index.ts';
import type { Core } from '../system/core.ts';
import { Queues } from './distributed/queues.ts';
import { Node } from './node.ts';

/** Makes a system a node. Call it before any actor or worker has started. */
export async function openNode(core: Core, options: NetworkOptions): Promise<void> {
  is.checkValue('createSystem', 'node', options, is.record);
  const node = new Node(core, options.name);
  await node.open(options);
  core.parts.push(node, new Queues(node, options.unreachableMs));
  core.neighbours = node;
}
