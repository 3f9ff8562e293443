// A traced message's name is followed by a NUL, a W3C `traceparent` and any `tracestate`. Names go
// unchanged through every lane, link and store, and no handler has such a name, so the tag is looked
// for only after a lookup has failed. Messages without one pay nothing.

const TAG = /\0(00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2})([ -~]{0,512})$/;

export const tagged = (name: string, traceparent: string, tracestate: string): string =>
  `${name}\0${traceparent}${tracestate}`;

/** The name as its sender wrote it. */
export const untagged = (name: string): string =>
  name.includes('\0') ? name.replace(TAG, '') : name;

export function tagOf(name: string): { traceparent: string; tracestate: string } | undefined {
  const match = name.includes('\0') ? TAG.exec(name) : null;
  return match ? { traceparent: match[1], tracestate: match[2] } : undefined;
}
