// Where an actor is in its life.
export const NEW = 0;
export const STARTING = 1;
export const LIVE = 2;
export const RESTARTING = 3;
export const STOPPING = 4;
export const STOPPED = 5;

export type Phase = 0 | 1 | 2 | 3 | 4 | 5;
