/** What stands between the code under test and shared memory. */
export interface Tracer {
  /** One shared access. Calls `perform` and returns its result, or returns an earlier result. */
  access<T>(perform: () => T): T;
  /** `Atomics.wait`, with no timeout. */
  wait(view: Int32Array, index: number, isUnchanged: () => boolean): string;
  notify(view: Int32Array, index: number): void;
}

const TYPED_ARRAYS = ['Int32Array', 'Float64Array', 'BigInt64Array'];
const ATOMICS = ['load', 'store', 'add', 'compareExchange'];
const REAL = Symbol('real');

/**
 * Runs `body`, which must be synchronous, with `Atomics` and the view constructors replaced, so
 * that every access to a `SharedArrayBuffer` through a view made meanwhile goes to the tracer:
 * plain ones as well as atomic ones. The code under test runs unchanged. A member that is not
 * traced here throws, so no access can slip by.
 */
export function withTracedMemory<T>(tracer: Tracer, body: () => T): T {
  const globals = globalThis as any;
  const names = [...TYPED_ARRAYS, 'DataView', 'Buffer', 'Atomics'];
  const real = Object.fromEntries(names.map((name) => [name, globals[name]]));

  const only = (members: object) =>
    new Proxy(members, {
      get: (_, key) => members[key] ?? untraced(key),
      set: (_, key) => untraced(key),
    });

  const elements = (view) =>
    new Proxy(
      {},
      {
        get: (_, key) => (key === REAL ? view : tracer.access(() => view[indexIn(view, key)])),
        set(_, key, value) {
          tracer.access(() => {
            view[indexIn(view, key)] = value;
          });
          return true;
        },
      },
    );

  /** Copies a byte at a time, so that a record can be caught half written. */
  const bytes = (view: Uint8Array) =>
    only({
      set(source: Uint8Array, offset: number) {
        source.forEach((byte, at) => {
          tracer.access(() => view.set([byte], offset + at));
        });
      },
      copy(target: Uint8Array, offset: number, start: number, end: number) {
        for (let at = start; at < end; at++)
          target[offset + at - start] = tracer.access(() => view[at]);
      },
    });

  const isShared = (source: unknown) => source instanceof SharedArrayBuffer;
  const constructorFor = (name: string, trace: (view) => object) =>
    new Proxy(real[name], {
      construct: (Real, args) => (isShared(args[0]) ? trace(new Real(...args)) : new Real(...args)),
    });
  const noMembers = only({});

  for (const name of TYPED_ARRAYS) globals[name] = constructorFor(name, elements);
  globals.DataView = constructorFor('DataView', () => noMembers);
  globals.Buffer = Object.create(real.Buffer, {
    from: {
      value: (source, offset, length) =>
        isShared(source)
          ? bytes(new Uint8Array(source, offset, length))
          : real.Buffer.from(source, offset, length),
    },
  });
  globals.Atomics = {
    ...Object.fromEntries(
      ATOMICS.map((name) => [
        name,
        (view, index, a, b) => tracer.access(() => real.Atomics[name](view[REAL], index, a, b)),
      ]),
    ),
    wait: (view, index, value) => tracer.wait(view[REAL], index, () => view[REAL][index] === value),
    notify: (view, index) => tracer.notify(view[REAL], index),
  };
  try {
    return body();
  } finally {
    for (const name of names) globals[name] = real[name];
  }
}

function indexIn(view: ArrayLike<unknown>, key: string | symbol): number {
  const index = Number(key);
  return index >= 0 && index < view.length ? index : untraced(key);
}

function untraced(key: string | symbol): never {
  throw new Error(`${String(key)} of a shared view is out of range, or is not traced`);
}
