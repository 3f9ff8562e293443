// A slot is one row of the index. Rows and the text of keys lie in pages outside the heap, so
// millions of them cost the garbage collector nothing, and growth never copies.

export const ORDER = 0;
export const EXPIRES_AT = 1;
const ROW_FLOATS = 7;

export const SEGMENT = 4;
export const OFFSET = 5;
export const LENGTH = 6;
export const CHECKSUM = 7;
export const LIST = 8;
export const KEY_BYTES = 9;
/** A string key's first cell. In a free row, the next free row. */
const CELL = 10;
/** 0 in a free row. */
export const FLAGS = 11;
/** A string key's neighbours in its list's chain. */
export const NEXT = 12;
export const PREVIOUS = 13;
const ROW_INTS = 14;

const PAGE_BITS = 10;
const PAGE_MASK = 2 ** PAGE_BITS - 1;

/** A cell is the number of the next one, then a piece of a key. */
const CELL_INTS = 6;
const CELL_BYTES = CELL_INTS * 4;
const PIECE_BYTES = CELL_BYTES - 4;

export const NONE = -1;

export class Slots {
  /** Every slot in use is below this. */
  end = 0;
  count = 0;
  private readonly floats: Float64Array[] = [];
  private readonly ints: Int32Array[] = [];
  private freeSlot = NONE;
  private readonly links: Int32Array[] = [];
  private readonly pieces: Uint8Array[] = [];
  private cellsEnd = 0;
  private freeCell = NONE;
  private text: Buffer = Buffer.allocUnsafeSlow(256);

  int(slot: number, field: number): number {
    return this.ints[slot >> PAGE_BITS][(slot & PAGE_MASK) * ROW_INTS + field];
  }

  setInt(slot: number, field: number, value: number): void {
    this.ints[slot >> PAGE_BITS][(slot & PAGE_MASK) * ROW_INTS + field] = value;
  }

  float(slot: number, field: number): number {
    return this.floats[slot >> PAGE_BITS][(slot & PAGE_MASK) * ROW_FLOATS + field];
  }

  setFloat(slot: number, field: number, value: number): void {
    this.floats[slot >> PAGE_BITS][(slot & PAGE_MASK) * ROW_FLOATS + field] = value;
  }

  /** A slot whose key has the text `bytes[start..end)`, which is empty for a number. */
  add(bytes: Uint8Array, start: number, end: number): number {
    let slot = this.freeSlot;
    if (slot === NONE) {
      slot = this.end++;
      if ((slot & PAGE_MASK) === 0) {
        const page = new Float64Array(ROW_FLOATS << PAGE_BITS);
        this.floats.push(page);
        this.ints.push(new Int32Array(page.buffer));
      }
    } else {
      this.freeSlot = this.int(slot, CELL);
    }
    let next = NONE;
    for (let piece = Math.ceil((end - start) / PIECE_BYTES) - 1; piece >= 0; piece--) {
      const cell = this.newCell();
      this.setLink(cell, next);
      const page = this.pieces[cell >> PAGE_BITS];
      const from = start + piece * PIECE_BYTES;
      const to = Math.min(end, from + PIECE_BYTES);
      let at = (cell & PAGE_MASK) * CELL_BYTES + 4;
      for (let i = from; i < to; i++) page[at++] = bytes[i];
      next = cell;
    }
    this.setInt(slot, CELL, next);
    this.setInt(slot, KEY_BYTES, end - start);
    this.count++;
    return slot;
  }

  free(slot: number): void {
    for (let cell = this.int(slot, CELL); cell !== NONE; ) {
      const next = this.link(cell);
      this.setLink(cell, this.freeCell);
      this.freeCell = cell;
      cell = next;
    }
    this.setInt(slot, FLAGS, 0);
    this.setInt(slot, CELL, this.freeSlot);
    this.freeSlot = slot;
    this.count--;
  }

  /** A buffer that starts with the slot's key text, until the next call. */
  keyText(slot: number): Buffer {
    const room = this.int(slot, KEY_BYTES) + PIECE_BYTES;
    if (room > this.text.length) this.text = Buffer.allocUnsafeSlow(room);
    const { text } = this;
    let length = 0;
    for (let cell = this.int(slot, CELL); cell !== NONE; cell = this.link(cell)) {
      const page = this.pieces[cell >> PAGE_BITS];
      const at = (cell & PAGE_MASK) * CELL_BYTES + 4;
      for (let i = 0; i < PIECE_BYTES; i++) text[length++] = page[at + i];
    }
    return text;
  }

  hasKeyText(slot: number, bytes: Uint8Array, start: number, end: number): boolean {
    if (this.int(slot, KEY_BYTES) !== end - start) return false;
    const text = this.keyText(slot);
    for (let i = start; i < end; i++) if (text[i - start] !== bytes[i]) return false;
    return true;
  }

  private link(cell: number): number {
    return this.links[cell >> PAGE_BITS][(cell & PAGE_MASK) * CELL_INTS];
  }

  private setLink(cell: number, next: number): void {
    this.links[cell >> PAGE_BITS][(cell & PAGE_MASK) * CELL_INTS] = next;
  }

  private newCell(): number {
    const cell = this.freeCell;
    if (cell !== NONE) {
      this.freeCell = this.link(cell);
      return cell;
    }
    if ((this.cellsEnd & PAGE_MASK) === 0) {
      const page = new Int32Array(CELL_INTS << PAGE_BITS);
      this.links.push(page);
      this.pieces.push(new Uint8Array(page.buffer));
    }
    return this.cellsEnd++;
  }
}
