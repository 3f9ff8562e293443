// The page's module for the actor tree. It fetches one page of each list that is open.
import type { Key, Row, SystemStats } from '../../telemetry/stats-types.ts';
import {
  byId,
  type Cell,
  count,
  duration,
  exact,
  faint,
  rate,
  thread,
  visible,
  write,
  writeCells,
} from './format.ts';
import { type List, type Listing, MAX_LISTS } from './protocol.ts';

interface OpenList extends List {
  /** The cursor of each page passed. */
  readonly afters: Key[];
  page?: Listing;
}

/** A row that opens a list: a group's, or an actor's. */
interface Fork {
  readonly label: string;
  readonly key: string;
  readonly list: List;
  readonly actor?: Row;
}

type Get = (path: string) => Promise<Listing[]>;
type Line = HTMLTableRowElement;

const TYPING_MS = 150;

const table = byId<HTMLTableElement>('tree');
const [body] = table.tBodies;
const search = byId<HTMLInputElement>('search');

function append<T extends keyof HTMLElementTagNameMap>(
  parent: Element,
  tag: T,
  className = '',
): HTMLElementTagNameMap[T] {
  return Object.assign(parent.appendChild(document.createElement(tag)), { className });
}

export class Tree {
  private readonly get: Get;
  private readonly update: () => void;
  /** By key, in the order they were opened. */
  private readonly open = new Map<string, OpenList>([['of 0', { of: 0, afters: [] }]]);
  /** The lists of a search, in place of those. */
  private found: Map<string, OpenList> | undefined = undefined;
  private text = '';
  private stats: SystemStats | undefined = undefined;
  private elements = new Map<string, Line>();
  private version = 0;
  private typing: number | undefined = undefined;

  /** `get` fetches from the inspector, and `onError` hears when a click or a key could not be served. */
  constructor(get: Get, onError: (error: { status?: number }) => void) {
    this.get = get;
    this.update = () => this.refresh().catch(onError);
    search.addEventListener('input', () => {
      clearTimeout(this.typing);
      this.typing = setTimeout(() => this.find(search.value), TYPING_MS);
    });
  }

  private get lists(): Map<string, OpenList> {
    return this.found ?? this.open;
  }

  private find(text: string): void {
    const lists = [false, true].map((stored): [string, OpenList] => [
      `found ${stored}`,
      { of: text, stored, afters: [] },
    ]);
    this.text = text;
    this.found = text === '' ? undefined : new Map(lists);
    this.update();
  }

  private toggle(key: string, list: List): void {
    const { lists } = this;
    if (!lists.delete(key)) lists.set(key, { ...list, afters: [] });
    if (lists.size > MAX_LISTS)
      lists.delete([...lists.keys()].findLast((other) => other !== key) ?? key);
    this.update();
  }

  async refresh(stats = this.stats): Promise<void> {
    this.stats = stats;
    const version = ++this.version;
    const lists = [...this.lists.values()];
    const query = lists.map(({ of, stored, afters }) => ({ of, stored, after: afters.at(-1) }));
    const pages = await this.get(`api/actors?lists=${encodeURIComponent(JSON.stringify(query))}`);
    if (version !== this.version) return;
    for (const [index, list] of lists.entries()) list.page = pages[index];
    this.render();
  }

  private groups(): Fork[] {
    const { workers = [], store } = this.stats ?? {};
    const group = (label: string, key: string, list: List): Fork[] =>
      list.stored && !store ? [] : [{ label, key, list }];
    if (this.found) {
      return [
        ...group('Matches', 'found false', { of: this.text }),
        ...group('Recoverable matches', 'found true', { of: this.text, stored: true }),
      ];
    }
    return [
      ...group('Main thread', 'of 0', { of: 0 }),
      ...workers.flatMap(({ worker }) =>
        group(`Worker ${worker}`, `of ${-1 - worker}`, { of: -1 - worker }),
      ),
      ...group('Recoverable, in memory', 'store', { of: '', stored: true }),
    ];
  }

  private render(): void {
    const previous = this.elements;
    const reached = new Set<string>();
    this.elements = new Map();
    const rowFor = (path: string, level: number, build: (row: Line) => Line): Line => {
      const row = previous.get(path) ?? build(document.createElement('tr'));
      row.style.setProperty('--level', String(level));
      this.elements.set(path, row);
      return row;
    };
    const show = (path: string, level: number, { label, key, list, actor }: Fork): void => {
      const open = this.lists.get(key);
      const row = rowFor(path, level, buildBranch);
      const [, text, note] = row.cells[0].children;
      const [toggle] = row.querySelectorAll('button');
      toggle.disabled = actor?.children === 0;
      toggle.onclick = () => this.toggle(key, list);
      toggle.setAttribute('aria-expanded', String(open !== undefined));
      toggle.setAttribute('aria-label', label);
      text.className = actor ? 'name' : 'group';
      row.cells[0].title = label;
      write(text, label);
      const size = actor ? actor.children || undefined : open?.page?.total;
      write(note, size === undefined ? '' : exact(size));
      writeCells(table, row, actor ? figuresOf(actor) : ['', '', '', '', '', ''], 1);
      if (open === undefined) return;
      reached.add(key);
      if (open.page === undefined) return;
      const { rows, total, hasMore } = open.page;
      const pager = (): Line => rowFor(`${path} pager`, level + 1, buildPager);
      if (hasMore || open.afters.length > 0) this.showPager(pager(), open.afters, open.page);
      else if (actor && total < actor.children) showElsewhere(pager(), actor.children - total);
      for (const child of rows) {
        const key = `of ${child.key}`;
        const branch = {
          label: visible(child.address),
          key,
          list: { of: child.key },
          actor: child,
        };
        show(`${path}/${child.key}`, level + 1, branch);
      }
    };
    for (const group of this.groups()) show(group.key, 0, group);
    for (const key of this.lists.keys()) if (!reached.has(key)) this.lists.delete(key);

    // Rows that stay are not moved, so that they keep the focus.
    for (const [path, row] of previous) if (!this.elements.has(path)) row.remove();
    for (const [index, row] of [...this.elements.values()].entries()) {
      if (body.rows[index] !== row) body.insertBefore(row, body.rows[index] ?? null);
    }
  }

  private showPager(row: Line, afters: Key[], page: Listing): void {
    const [text] = row.cells[0].children;
    const [back, forth] = row.querySelectorAll('button');
    const passed = afters.length;
    const first = passed * page.limit;
    const range = `${exact(first + 1)}\u2013${exact(first + page.rows.length)}`;
    write(text, page.rows.length === 0 ? 'No more' : `${range} of ${exact(page.total)}`);
    back.hidden = forth.hidden = false;
    back.disabled = passed === 0;
    forth.disabled = !page.hasMore;
    back.onclick = () => {
      afters.length = Math.min(afters.length, passed - 1);
      this.update();
    };
    forth.onclick = () => {
      afters[passed] = page.rows[page.rows.length - 1].key;
      this.update();
    };
  }
}

function figuresOf(actor: Row): Cell[] {
  const { mailbox, turns, turnsPerSecond, depth, oldestMs } = actor;
  const waiting = { text: count(depth), style: depth > 0 ? 'warn' : 'faint' };
  return [
    faint(mailbox),
    faint(thread(actor.worker)),
    count(turns),
    rate(turnsPerSecond),
    waiting,
    duration(oldestMs),
  ];
}

function showElsewhere(row: Line, missing: number): void {
  const [text] = row.cells[0].children;
  const [back, forth] = row.querySelectorAll('button');
  write(text, `${exact(missing)} more in the store, on other nodes or on a silent worker`);
  back.hidden = forth.hidden = true;
}

function buildBranch(row: Line): Line {
  const cell = row.insertCell();
  append(cell, 'button', 'toggle');
  append(cell, 'bdi');
  append(cell, 'small');
  return row;
}

function buildPager(row: Line): Line {
  const cell = append(row, 'td', 'pager');
  cell.colSpan = 3;
  append(cell, 'span');
  append(cell, 'button').textContent = 'Previous';
  append(cell, 'button').textContent = 'Next';
  for (let column = cell.colSpan; column < table.rows[0].cells.length; column++)
    append(row, 'td', 'extra');
  return row;
}
