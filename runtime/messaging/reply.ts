/** Where an ask's answer goes. Only the first call counts. */
export interface Reply {
  /** True when it is known that nobody waits any more. */
  readonly settled?: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}
