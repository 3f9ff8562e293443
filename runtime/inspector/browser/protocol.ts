// What the page and the inspector's server say to each other. Both import this.

import type { Branch, Page, SystemStats } from '../../telemetry/stats-types.ts';

/** Like events, as the page may see them: no payload, and no error's text, which may quote one. */
export interface Incident {
  /** Of the latest, in milliseconds since 1970. */
  readonly at: number;
  readonly count: number;
  readonly type: string;
  readonly subject: string;
  readonly name: string;
  readonly cause: string;
}

/** All that the page shows, but for the tree. */
export interface State {
  readonly node: string | undefined;
  readonly url: string | undefined;
  readonly stats: SystemStats;
  readonly failures: Incident[];
  readonly deadLetters: Incident[];
}

/** A list that the page has open. */
export interface List extends Branch {
  /** Of recoverable actors, rather than of those that threads keep. */
  readonly stored?: boolean;
}

export const MAX_LISTS = 32;

/** One page of a list. */
export interface Listing extends Page {
  /** How many rows a full page has. */
  readonly limit: number;
  readonly hasMore: boolean;
}
