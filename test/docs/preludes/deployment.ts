import type { ActorDefinition } from 'postlane';

export * as https from 'node:https';
export { createSystem } from 'postlane';
export { postgresStore } from 'postlane/postgres';
export declare const actors: ActorDefinition[];
export declare const key: Buffer;
export declare const cert: Buffer;
export declare const ca: Buffer;
export declare const name: string;
export declare const secret: string;
