import { inject, it } from 'vitest';

/** The size that `npm test` runs, and the one that `npm run test:long` runs. */
interface Sizes<Size> {
  readonly short: Size;
  readonly long: Size;
}

declare module 'vitest' {
  interface ProvidedContext {
    campaignSize: keyof Sizes<unknown>;
  }
}

/** Whether this is `npm run test:long`. */
export const isLongRun = inject('campaignSize') === 'long';

/**
 * A test that finds more the longer it runs. Both sizes make the same checks.
 * `name` shows the size as it would for `it.each`: with `%i`, or `$field`.
 */
export function campaign<Size>(name: string, sizes: Sizes<Size>, run: (size: Size) => unknown) {
  it.for([sizes[inject('campaignSize')]])(name, { tags: ['campaign'] }, (size) => run(size));
}
