import { NEXT, NONE, ORDER, PREVIOUS, type Slots } from './slots.ts';
import { SortedPairs } from './sorted-pairs.ts';

/** A numeric key's order is the key. A string's is from here up, and others may share it. */
export const TEXT_ORDER = 2 ** 53;

// Doubles this large are all even.
export const orderOfHash = (hash: number): number => TEXT_ORDER + (hash >>> 0) * 2;
export const hashOfOrder = (order: number): number => ((order - TEXT_ORDER) / 2) | 0;

/**
 * The slots of one owner's space. Numeric keys are kept sorted. String keys are only chained
 * together, and sorted too from the first time they are scanned, which most never are.
 */
export class KeyList {
  readonly id: number;
  readonly owner: string;
  readonly space: number;
  size = 0;
  private sorted: SortedPairs | undefined = undefined;
  private firstText = NONE;
  private sortsText = false;

  constructor(id: number, owner: string, space: number) {
    this.id = id;
    this.owner = owner;
    this.space = space;
  }

  findNumber(key: number): number {
    return this.sorted ? this.sorted.find(key) : NONE;
  }

  lastNumber(): number | undefined {
    return this.sorted?.lastBelow(TEXT_ORDER);
  }

  insert(slots: Slots, order: number, slot: number): void {
    this.size++;
    if (order < TEXT_ORDER || this.sortsText) this.sort(order, slot);
    if (order < TEXT_ORDER) return;
    slots.setInt(slot, PREVIOUS, NONE);
    slots.setInt(slot, NEXT, this.firstText);
    if (this.firstText !== NONE) slots.setInt(this.firstText, PREVIOUS, slot);
    this.firstText = slot;
  }

  remove(slots: Slots, order: number, slot: number): void {
    this.size--;
    if (order < TEXT_ORDER || this.sortsText) this.sorted?.remove(order, slot);
    if (order < TEXT_ORDER) return;
    const previous = slots.int(slot, PREVIOUS);
    const next = slots.int(slot, NEXT);
    if (previous === NONE) this.firstText = next;
    else slots.setInt(previous, NEXT, next);
    if (next !== NONE) slots.setInt(next, PREVIOUS, previous);
  }

  /** Visits the slots by order, from `order` on, while `visit` returns true. */
  eachFrom(slots: Slots, order: number, visit: (order: number, slot: number) => boolean): void {
    if (!this.sortsText) {
      this.sortsText = true;
      this.eachText(slots, (slot) => this.sort(slots.float(slot, ORDER), slot));
    }
    this.sorted?.each(order, visit);
  }

  /** Visits every slot, in no order. `visit` may free it. */
  each(slots: Slots, visit: (slot: number) => void): void {
    this.sorted?.each(0, (order, slot) => {
      if (order < TEXT_ORDER) visit(slot);
      return order < TEXT_ORDER;
    });
    this.eachText(slots, visit);
  }

  private eachText(slots: Slots, visit: (slot: number) => void): void {
    for (let slot = this.firstText, next = NONE; slot !== NONE; slot = next) {
      next = slots.int(slot, NEXT);
      visit(slot);
    }
  }

  private sort(order: number, slot: number): void {
    if (this.sorted) this.sorted.insert(order, slot);
    else this.sorted = new SortedPairs(order, slot);
  }
}
