import { Batch } from '../../dist/mailboxes/recoverable/batch.js';
import { contents } from '../../dist/mailboxes/recoverable/copy.js';
import type { Key, StoreReader } from '../../mailboxes/recoverable/store.ts';

export type Change =
  | [kind: 'put', owner: string, space: number, key: Key, value: string, expiresAt?: number]
  | [kind: 'delete', owner: string, space: number, key: Key]
  | [kind: 'drop', owner: string];

/** What a store holds: values as Latin-1 text, by the JSON of [owner, space, key]. */
export type Model = Map<string, string>;

export const text = (bytes: Uint8Array | undefined) =>
  bytes && Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');

export function batchOf(...changes: Change[]): any {
  const batch = new Batch();
  for (const change of changes) {
    if (change[0] === 'drop') batch.drop(change[1]);
    else if (change[0] === 'delete') batch.delete(change[1], change[2], change[3]);
    else {
      const [, owner, space, key, value, expiresAt] = change;
      batch.put(owner, space, key, Buffer.from(value, 'latin1'), 0, value.length, expiresAt);
    }
  }
  return batch;
}

export function applied(before: Model, changes: Change[]): Model {
  const model = new Map(before);
  for (const change of changes) {
    const name = JSON.stringify(change.slice(1, 4));
    if (change[0] === 'put') model.set(name, change[4]);
    else if (change[0] === 'delete') model.delete(name);
    else {
      for (const each of model.keys()) {
        if (each.startsWith(`${name.slice(0, -1)},`)) model.delete(each);
      }
    }
  }
  return model;
}

export async function modelOf(store: StoreReader): Promise<Model> {
  const model: Model = new Map();
  for await (const { owner, space, entries } of contents(store as any)) {
    for (const { key, value } of entries) {
      model.set(JSON.stringify([owner, space, key]), text(value)!);
    }
  }
  return model;
}

/** Mostly a few hot keys, with some cold ones that pin old segments until they are cleaned. */
export function randomChanges(random: () => number): Change[] {
  const below = (limit: number) => Math.floor(random() * limit);
  return Array.from({ length: 1 + below(6) }, (): Change => {
    const value = `${below(1e9)}.`.repeat([0, 1, 1, 1, 8, 60, 500][below(7)]);
    if (random() < 0.15) return ['put', 'cold', 0, below(1000), value.slice(0, 40)];
    const owner = `owner ${below(2)}`;
    const key = random() < 0.5 ? below(4) : `key ${below(4)}`;
    const roll = random();
    if (roll < 0.03) return ['drop', owner];
    return roll < 0.3 ? ['delete', owner, below(2), key] : ['put', owner, below(2), key, value];
  });
}
