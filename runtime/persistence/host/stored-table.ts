import { PostlaneError } from '../../../mailboxes/errors.ts';
import { show } from '../../../mailboxes/validation.ts';
import type { Table } from '../../actor/definition.ts';
import { Ref } from '../../actor/ref.ts';
import { unpackStored } from '../damage.ts';
import { NO_BYTES, type Row } from '../protocol.ts';
import type { StoredSerializer } from '../stored-serializer.ts';
import { MAX_TURN_BYTES } from './turn.ts';

const STRING_KEY = 's';
const OTHER_KEY = 'v';

interface Touch {
  /** The committed value, if there is one. */
  readonly before: Uint8Array | undefined;
  value: unknown;
}

/**
 * `this.table` of a recoverable actor. Rows are held encoded. A turn decodes those it touches, and
 * they are encoded again when it ends, so a value that was changed in place is stored.
 */
export class StoredTable implements Table<unknown, unknown> {
  readonly #storedSerializer: StoredSerializer;
  /** Throws unless a turn is in progress. */
  readonly #checkTurn: (what: string) => void;
  readonly #rows: Map<string, Uint8Array>;
  readonly #touched = new Map<string, Touch>();

  constructor(
    storedSerializer: StoredSerializer,
    rows: Map<string, Uint8Array>,
    checkTurn: (what: string) => void,
  ) {
    this.#storedSerializer = storedSerializer;
    this.#rows = rows;
    this.#checkTurn = checkTurn;
  }

  /** The rows that differ from the committed ones. Throws if a value cannot be encoded. */
  static changes(table: StoredTable): Row[] | undefined {
    let changes: Row[] | undefined;
    let bytes = 0;
    for (const [key, { before, value }] of table.#touched) {
      const root = key[0] === STRING_KEY ? `table.get(${show(key.slice(1))})` : 'A value in table';
      const after = table.#rows.has(key)
        ? table.#storedSerializer.pack(value, root, before)
        : undefined;
      if (
        after === before ||
        (after && before && table.#storedSerializer.isEquivalent(after, before))
      )
        continue;
      bytes += key.length + (after?.length ?? 0);
      if (bytes > MAX_TURN_BYTES) {
        const text = `One turn changed more than ${MAX_TURN_BYTES} bytes of \`this.table\`, which is the limit. Change the rest in a later turn.`;
        throw new PostlaneError('MESSAGE_TOO_LARGE', text);
      }
      changes ??= [];
      changes.push([key, after]);
    }
    return changes;
  }

  /** Ends a turn, keeping only `changes`. */
  static settle(table: StoredTable, changes: readonly Row[] | undefined): void {
    if (table.#touched.size === 0) return;
    const put = (key: string, value: Uint8Array | undefined): unknown =>
      value ? table.#rows.set(key, value) : table.#rows.delete(key);
    const changed = new Map(changes);
    for (const [key, { before }] of table.#touched)
      put(key, changed.has(key) ? changed.get(key) : before);
    table.#touched.clear();
  }

  get size(): number {
    return this.#rows.size;
  }

  has(key: unknown): boolean {
    return this.#rows.has(this.#encodeKey(key));
  }

  get(key: unknown): unknown {
    return this.#read(this.#encodeKey(key));
  }

  set(key: unknown, value: unknown): this {
    const row = this.#encodeKey(key);
    this.#touch(row, 'table.set').value = value;
    this.#rows.set(row, NO_BYTES);
    return this;
  }

  delete(key: unknown): boolean {
    const row = this.#encodeKey(key);
    if (!this.#rows.has(row)) return false;
    this.#touch(row, 'table.delete').value = undefined;
    return this.#rows.delete(row);
  }

  *keys(): IterableIterator<unknown> {
    for (const row of this.#rows.keys()) yield this.#decodeKey(row);
  }

  *values(): IterableIterator<unknown> {
    for (const row of this.#rows.keys()) yield this.#read(row);
  }

  *entries(): IterableIterator<[unknown, unknown]> {
    for (const row of this.#rows.keys()) yield [this.#decodeKey(row), this.#read(row)];
  }

  [Symbol.iterator](): IterableIterator<[unknown, unknown]> {
    return this.entries();
  }

  #read(row: string): unknown {
    const touch = this.#touched.get(row);
    if (touch !== undefined) return touch.value;
    const bytes = this.#rows.get(row);
    if (bytes === undefined) return undefined;
    const value = unpackStored(this.#storedSerializer, bytes, 'a row of the table');
    if (typeof value === 'object' && value !== null) this.#touch(row, 'table.get').value = value;
    return value;
  }

  #touch(row: string, what: string): Touch {
    this.#checkTurn(what);
    let touch = this.#touched.get(row);
    if (touch === undefined) {
      touch = { before: this.#rows.get(row), value: undefined };
      this.#touched.set(row, touch);
    }
    return touch;
  }

  #encodeKey(key: unknown): string {
    if (typeof key === 'string') return STRING_KEY + key;
    if (typeof key === 'object' && key !== null && !(key instanceof Ref)) {
      throw new PostlaneError(
        'NOT_SERIALIZABLE',
        `${show(key)} cannot be a key in a stored table, where an object has no identity. Use a string, another primitive or a ref.`,
      );
    }
    // As in a Map, -0 is the key 0.
    const bytes = this.#storedSerializer.pack(key === 0 ? 0 : key, "A table's key");
    return OTHER_KEY + Buffer.from(bytes).toString('latin1');
  }

  #decodeKey(row: string): unknown {
    const text = row.slice(1);
    return row[0] === STRING_KEY
      ? text
      : this.#storedSerializer.unpack(Buffer.from(text, 'latin1'));
  }
}
