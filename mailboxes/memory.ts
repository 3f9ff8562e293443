/** Two views of the same bytes, made once so that no record needs a view of its own. */
export interface Memory {
  readonly bytes: Buffer;
  readonly view: DataView;
}

/** Views `source` without copying it. Offsets count from its first byte. */
export function memoryOf({ buffer, byteOffset, byteLength }: Uint8Array): Memory {
  return {
    bytes: Buffer.from(buffer, byteOffset, byteLength),
    view: new DataView(buffer, byteOffset, byteLength),
  };
}
