// A traced message's name is followed by a NUL, a W3C `traceparent` and any `tracestate`. Names go
// unchanged through every lane, link and store, and no handler has such a name, so the tag is looked
// for only after a lookup has failed. Messages without one pay nothing. A name that is neither stored
// nor sent to another node may end with a second NUL, and baggage as a JSON array.

const HEADERS = /\0(00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2})([ -~]{0,512})(?:\0(\[[^\0]*))?$/;

/** `baggage` is '' when there is none. */
export interface MessageHeaders {
  readonly traceparent: string;
  readonly tracestate: string;
  readonly baggage: string;
}

export const nameWithHeaders = (
  name: string,
  { traceparent, tracestate, baggage }: MessageHeaders,
): string => `${name}\0${traceparent}${tracestate}${baggage && `\0${baggage}`}`;

// A turn takes the same name apart three times.
let lastName = '';
let lastMatch: RegExpExecArray | null = null;

function matchOf(name: string): RegExpExecArray | null {
  if (!name.includes('\0')) return null;
  if (name !== lastName) lastMatch = HEADERS.exec(name);
  lastName = name;
  return lastMatch;
}

/** The name as its sender wrote it. */
export function bareName(name: string): string {
  const match = matchOf(name);
  return match ? name.slice(0, match.index) : name;
}

export function headersOf(name: string): MessageHeaders | undefined {
  const match = matchOf(name);
  return match
    ? { traceparent: match[1], tracestate: match[2], baggage: match[3] ?? '' }
    : undefined;
}
