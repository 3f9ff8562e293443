/** First in, first out. It holds an item once, and can give one up from anywhere. */
export class UniqueQueue<T> {
  private readonly items = new Set<T>();
  /** Kept, as a new iterator would pass over all that was deleted from the front. */
  private front: Iterator<T> | undefined = undefined;

  get size(): number {
    return this.items.size;
  }

  has(item: T): boolean {
    return this.items.has(item);
  }

  add(item: T): void {
    this.items.add(item);
  }

  delete(item: T): void {
    if (this.items.delete(item) && this.items.size === 0) this.front = undefined;
  }

  deleteAll(isUnwanted: (item: T) => boolean): void {
    for (const item of this.items) if (isUnwanted(item)) this.delete(item);
  }

  /** The queue must not be empty. */
  shift(): T {
    this.front ??= this.items.values();
    const item: T = this.front.next().value;
    this.delete(item);
    return item;
  }
}
