/** As much of a `pg.Pool` as the store uses. It needs none of pg's own types. */
export interface PostgresPool {
  connect(callback: (error: Error | undefined, client: PooledClient | undefined) => void): void;
  readonly totalCount: number;
  readonly options?: object;
}

export interface PooledClient {
  query(config: { text: string; rowMode: 'array'; types: object }): Promise<unknown>;
  release(destroy?: boolean): void;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
}
