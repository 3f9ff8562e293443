import { PostlaneError } from '../../../mailboxes/errors.ts';
import type { Behavior } from '../../actor/definition.ts';
import { unpackStored } from '../damage.ts';
import { type ActivationSnapshot, keyOf, NO_BYTES, type Row } from '../protocol.ts';
import { type StoredSerializer, spareOf } from '../stored-serializer.ts';
import type { StoredActor } from './stored-actor.ts';
import { StoredContext } from './stored-context.ts';
import { StoredTable } from './stored-table.ts';
import type { Turn } from './turn.ts';

/** What a turn left different. */
export interface Changes {
  readonly state: Uint8Array | undefined;
  readonly rows: readonly Row[] | undefined;
}

export const NO_CHANGES: Changes = { state: undefined, rows: undefined };

/** One loaded actor's state and table, with the committed versions that a failed turn returns to. */
export class StoredState {
  readonly context: StoredContext;
  private readonly actor: StoredActor;
  private readonly storedSerializer: StoredSerializer;
  private rows: Map<string, Uint8Array> | undefined;
  private storedTable: StoredTable | undefined = undefined;
  private committed = NO_BYTES;
  /** The state before that, which the coordinator has let go of. Short ones are written into again. */
  private spare: Uint8Array | undefined = undefined;
  /** What `state`, `table` or `migrate` made. It is stored with the first turn that writes. */
  private unsaved: { readonly rows: readonly Row[] } | undefined = undefined;

  constructor(actor: StoredActor, rows: Map<string, Uint8Array> | undefined) {
    this.actor = actor;
    this.storedSerializer = actor.client.storedSerializer;
    this.rows = rows;
    this.context = new StoredContext(actor);
  }

  get table(): StoredTable {
    this.rows ??= new Map();
    this.storedTable ??= new StoredTable(this.storedSerializer, this.rows, (what) =>
      this.actor.turnFor(what),
    );
    return this.storedTable;
  }

  /** Makes or decodes the state. Throws what the definition's functions throw. */
  restore({ state, version, args, locator }: ActivationSnapshot, behavior: Behavior): void {
    const { storedSerializer, context } = this;
    const unpack = (bytes: Uint8Array): unknown =>
      unpackStored(storedSerializer, bytes, 'its state');
    if (state === undefined) {
      context.state = behavior.state?.(args ? unpack(args) : keyOf(locator.address));
      this.unsaved = { rows: behavior.table ? this.seed(behavior.table()) : [] };
    } else if (version === behavior.version) context.state = unpack(state);
    else {
      context.state = behavior.migrate?.(unpack(state), version);
      this.unsaved = { rows: [] };
      if (context.state === undefined) {
        const text = `The migrate of ${behavior.name} returned nothing for version ${version}. Return the new state.`;
        throw new PostlaneError('MIGRATION_MISSING', text);
      }
    }
    this.committed = storedSerializer.pack(context.state, 'state');
  }

  /** With `saves`, includes what is unsaved even if the turn changed nothing. May throw. */
  changes(turn: Turn, saves: boolean): Changes {
    const state = this.storedSerializer.pack(
      this.context.state,
      'state',
      this.committed,
      this.spare,
    );
    const rows = this.storedTable && StoredTable.changes(this.storedTable);
    const isSame = state === this.committed && rows === undefined;
    if (!isSame) turn.checkWritable('change `this.state` or `this.table`');
    if (this.unsaved !== undefined && (saves || !isSame)) {
      return { state, rows: [...this.unsaved.rows, ...(rows ?? [])] };
    }
    return isSame ? NO_CHANGES : { state: state === this.committed ? undefined : state, rows };
  }

  keep({ state, rows }: Changes): void {
    if (state !== undefined) {
      if (state !== this.committed) this.spare = spareOf(this.committed);
      this.committed = state;
      this.unsaved = undefined;
    }
    if (this.storedTable !== undefined) StoredTable.settle(this.storedTable, rows);
  }

  undo(): void {
    this.context.state = this.storedSerializer.unpack(this.committed);
    this.keep(NO_CHANGES);
  }

  private seed(entries: Iterable<readonly [unknown, unknown]>): Row[] {
    this.rows ??= new Map();
    const table = new StoredTable(this.storedSerializer, this.rows, () => {});
    // Rows that were salvaged without the state are later than these.
    const salvaged = new StoredTable(this.storedSerializer, new Map(this.rows), () => {});
    for (const [key, value] of entries) if (!salvaged.has(key)) table.set(key, value);
    const rows = StoredTable.changes(table) ?? [];
    StoredTable.settle(table, rows);
    return rows;
  }
}
