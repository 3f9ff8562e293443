const names = new WeakMap<object, string>([[Buffer.prototype, 'Buffer']]);
const NATIVE_CLASS = /^function (\w+)\(\) \{\s+\[native code\]\s+\}$/;

/** The class whose own prototype this claims to be. */
export function constructorOf(prototype: object): unknown {
  const own = Object.getOwnPropertyDescriptor(prototype, 'constructor');
  // `--frozen-intrinsics` makes accessors of the built-in prototypes' properties.
  return own?.get && Object.isFrozen(prototype) ? prototype.constructor : own?.value;
}

/**
 * The name of the built-in class whose own prototype this is, or '' for any other, subclasses too.
 * It holds for every realm: under a test runner that uses `vm`, Node's own results are foreign.
 */
export function builtInName(prototype: object): string {
  let name = names.get(prototype);
  if (name === undefined) {
    const owner = constructorOf(prototype);
    const source =
      typeof owner === 'function' && owner.prototype === prototype
        ? Function.prototype.toString.call(owner)
        : '';
    name = NATIVE_CLASS.exec(source)?.[1] ?? '';
    names.set(prototype, name);
  }
  return name;
}
