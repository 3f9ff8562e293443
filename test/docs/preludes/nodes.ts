import type { ActorDefinition, System } from 'postlane';

export { createSystem, defineActor, distributed } from 'postlane';
export declare const system: System;
export declare const Counter: ActorDefinition<{ add(amount: number): number }, number>;
export declare const Totals: ActorDefinition<{ merge(count: number): void }, undefined>;
export declare const secret: string;
export declare const on: { render(page: string): string };
