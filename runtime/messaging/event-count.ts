/** Lets callers wait for a count that only rises. Those who wait for the same count share a promise. */
export class EventCount {
  private reached = 0;
  /** By count, rising. There are no more than the messages that are being counted. */
  private readonly awaited: { count: number; promise: Promise<void>; resolve(): void }[] = [];

  /** `count` is at least that of the call before. */
  when(count: number): Promise<void> {
    if (count <= this.reached) return Promise.resolve();
    const last = this.awaited.at(-1);
    if (last?.count === count) return last.promise;
    let resolve = (): void => {};
    const promise = new Promise<void>((settle) => {
      resolve = settle;
    });
    this.awaited.push({ count, promise, resolve });
    return promise;
  }

  reach(count: number): void {
    const { awaited } = this;
    this.reached = count;
    while (awaited.length > 0 && awaited[0].count <= count) awaited.shift()?.resolve();
  }
}
