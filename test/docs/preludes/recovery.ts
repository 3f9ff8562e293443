import type { ActorRef, Pool, System } from 'postlane';

export { clearJob, defineActor, fanIn, fanOut } from 'postlane';
export declare const system: System;
export declare const pool: Pool<{ count(chunk: string): Map<string, number> }>;
export declare const chunks: string[];
export declare const totals: ActorRef<{ merge(counts: Map<string, number>): void }>;
export declare const on: { balance(): number };
