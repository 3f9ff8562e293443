/** Stands for a ref in a stored value. */
export class StoredRef {
  readonly address: string;
  readonly node: string | undefined;

  constructor(locator: unknown) {
    const { address, home } = locator as { address: string; home?: { node?: string } };
    this.address = address;
    this.node = home?.node;
  }
}

/** A decoded value as JSON can hold it. What JSON lacks becomes `{ "$kind": … }`. */
export function toJson(value: unknown): unknown {
  if (value === undefined) return { $undefined: true };
  if (typeof value === 'bigint') return { $bigint: String(value) };
  if (Object.is(value, -0)) return { $number: '-0' };
  if (typeof value === 'number' && !Number.isFinite(value)) return { $number: String(value) };
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return Array.from(value, toJson);
  if (value instanceof StoredRef) return { $ref: value.address, node: value.node };
  if (value instanceof Map) return { $map: Array.from(value, toJson) };
  if (value instanceof Set) return { $set: Array.from(value, toJson) };
  if (value instanceof Date) return { $date: value.toJSON() };
  if (value instanceof RegExp) return { $regexp: String(value) };
  if (value instanceof Error) {
    return { $error: { name: value.name, ...fieldsOf(value, Object.getOwnPropertyNames(value)) } };
  }
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) {
    const { buffer, byteOffset, byteLength } = 'buffer' in value ? value : new DataView(value);
    const base64 = Buffer.from(buffer, byteOffset, byteLength).toString('base64');
    return { $bytes: base64, type: value.constructor.name };
  }
  const keys = Object.keys(value);
  const fields = fieldsOf(value, keys);
  return keys.some((key) => key.startsWith('$')) ? { $object: fields } : fields;
}

const fieldsOf = (value: object, keys: string[]): object =>
  Object.fromEntries(keys.map((key) => [key, toJson(Reflect.get(value, key))]));
