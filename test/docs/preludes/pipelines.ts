import type { ActorRef, Pool } from 'postlane';

export { fanOut, scatter } from 'postlane';
export declare const pool: Pool<{ resize(path: string): Uint8Array }>;
export declare const paths: string[];
export declare function save(thumbnail: Uint8Array): Promise<void>;
export declare const shops: ActorRef<{ quote(item: string): number }>[];
export declare const item: string;
