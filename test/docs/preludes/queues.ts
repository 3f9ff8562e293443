import type { createQueue } from 'postlane/queues';

export { setTimeout } from 'node:timers/promises';
export { openProducer } from 'postlane/queues';
export declare const queue: ReturnType<typeof createQueue>;
export declare const rank: number;
export declare const items: Uint8Array[];
