/** A map that forgets an entry once nothing else holds its value. */
export class WeakValueMap<K, V extends object> {
  private readonly entries = new Map<K, WeakRef<V>>();
  private readonly collected = new FinalizationRegistry<K>((key) => {
    if (this.get(key) === undefined) this.entries.delete(key);
  });

  get(key: K): V | undefined {
    return this.entries.get(key)?.deref();
  }

  set<T extends V>(key: K, value: T): T {
    this.entries.set(key, new WeakRef(value));
    this.collected.register(value, key);
    return value;
  }
}
