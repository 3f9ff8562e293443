import type { ActorDefinition } from 'postlane';

export declare const Account: ActorDefinition<{ deposit(amount: number): number }, string>;
