import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

// A process may load postlane twice, as in a monorepo. A copy knows the insides of its own objects
// only, so it hands a call about another's to that copy's public function. Copies of different
// versions read `COPY`, so its name and its `url` must stay.

interface Copy {
  /** Of a module of that copy, from which `postlane` resolves to the copy itself. */
  readonly url: string;
}

const COPY = Symbol.for('postlane.copy');
const THIS_COPY: Copy = { url: import.meta.url };

/** Lets another copy tell whose the instances of `kind` are. */
export function markInstances(kind: { readonly prototype: object }): void {
  Object.defineProperty(kind.prototype, COPY, { value: THIS_COPY });
}

function otherCopyOf(value: unknown): Copy | undefined {
  const copy = (value as { [COPY]?: Copy } | null | undefined)?.[COPY];
  return copy !== THIS_COPY && typeof copy?.url === 'string' ? copy : undefined;
}

/** If another copy made `value`, and can be reached: its version of `own`, exported by `entry`. */
export function counterpart<F extends (...args: never) => unknown>(
  own: F,
  entry: string,
  value: unknown,
): F | undefined {
  const copy = otherCopyOf(value);
  if (copy === undefined) return undefined;
  try {
    const other = createRequire(copy.url)(entry)[own.name];
    return other === own ? undefined : other;
  } catch {
    return undefined;
  }
}

/** What to add to an error about `value` if another copy made it. Otherwise ''. */
export function otherCopyAdvice(value: unknown): string {
  const copy = (Array.isArray(value) ? value : [value]).map(otherCopyOf).find(Boolean);
  if (copy === undefined) return '';
  return ` Two copies of postlane are loaded: it comes from the one in ${rootOf(copy)}, and was given to the one in ${rootOf(THIS_COPY)}. Install one copy: see \`npm ls postlane\`, run \`npm dedupe\`, and make postlane a peer dependency of your libraries.`;
}

const rootOf = ({ url }: Copy): string =>
  url?.startsWith('file:') ? fileURLToPath(new URL('../..', url)) : 'a bundle';
