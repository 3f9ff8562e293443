export type { Message } from './messages.ts';
export {
  type DistributedOptions,
  type QueueSettings,
  queueSettings,
} from './options.ts';
export type {
  Clock,
  CloseReason,
  Consumer,
  ConsumerListener,
  Loss,
  Producer,
  ProducerListener,
  QueueEvent,
} from './queue.ts';
export { QueueNode, type QueueNodeOptions } from './queue-node.ts';
