import { PAGE_ROWS } from '../../telemetry/listing.ts';
import { MAX_LISTS } from '../query.ts';

/** The page's module for the actor tree. It fetches one page of each list that is open. */
export const TREE = String.raw`
import { byId, count, duration, exact, rate, thread, visible, write, writeCells } from './format.js';

const PAGE_ROWS = ${PAGE_ROWS};
const MAX_LISTS = ${MAX_LISTS};
const TYPING_MS = 150;

const table = byId('tree');
const [body] = table.tBodies;
const search = byId('search');

function append(parent, tag, className = '') {
  return Object.assign(parent.appendChild(document.createElement(tag)), { className });
}

export class Tree {
  /** By key, in the order they were opened. "afters" has the cursor of each page passed. */
  open = new Map([['of 0', { of: 0, afters: [] }]]);
  /** The lists of a search, in place of those. */
  found = undefined;
  text = '';
  stats = undefined;
  elements = new Map();
  version = 0;

  /** "get" fetches from the inspector, and "onError" hears when a click or a key could not be served. */
  constructor(get, onError) {
    this.get = get;
    this.update = () => this.refresh().catch(onError);
    search.addEventListener('input', () => {
      clearTimeout(this.typing);
      this.typing = setTimeout(() => this.find(search.value), TYPING_MS);
    });
  }

  get lists() {
    return this.found ?? this.open;
  }

  find(text) {
    const lists = [false, true].map((stored) => ['found ' + stored, { of: text, stored, afters: [] }]);
    this.text = text;
    this.found = text === '' ? undefined : new Map(lists);
    this.update();
  }

  toggle(key, list) {
    const { lists } = this;
    if (!lists.delete(key)) lists.set(key, { ...list, afters: [] });
    if (lists.size > MAX_LISTS) lists.delete([...lists.keys()].findLast((other) => other !== key));
    this.update();
  }

  async refresh(stats = this.stats) {
    this.stats = stats;
    const version = ++this.version;
    const lists = [...this.lists.values()];
    const query = lists.map(({ of, stored, afters }) => ({ of, stored, after: afters.at(-1) }));
    const pages = await this.get('api/actors?lists=' + encodeURIComponent(JSON.stringify(query)));
    if (version !== this.version) return;
    for (const [index, list] of lists.entries()) list.page = pages[index];
    this.render();
  }

  groups() {
    const { workers, store } = this.stats;
    const stored = (list) => (store ? [list] : []);
    if (this.found) {
      return [
        ['Matches', 'found false', { of: this.text }],
        ...stored(['Recoverable matches', 'found true', { of: this.text, stored: true }]),
      ];
    }
    return [
      ['Main thread', 'of 0', { of: 0 }],
      ...workers.map(({ worker }) => ['Worker ' + worker, 'of ' + (-1 - worker), { of: -1 - worker }]),
      ...stored(['Recoverable, in memory', 'store', { of: '', stored: true }]),
    ];
  }

  render() {
    const previous = this.elements;
    const reached = new Set();
    this.elements = new Map();
    const rowFor = (path, level, build) => {
      const row = previous.get(path) ?? build(document.createElement('tr'));
      row.style.setProperty('--level', level);
      this.elements.set(path, row);
      return row;
    };
    const show = (path, level, { label, key, list, actor }) => {
      const open = this.lists.get(key);
      const row = rowFor(path, level, buildBranch);
      const [toggle, text, note] = row.cells[0].children;
      toggle.disabled = actor?.children === 0;
      toggle.onclick = () => this.toggle(key, list);
      toggle.setAttribute('aria-expanded', open !== undefined);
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
      const pager = () => rowFor(path + ' pager', level + 1, buildPager);
      if (hasMore || open.afters.length > 0) this.showPager(pager(), open);
      else if (total < actor?.children) showElsewhere(pager(), actor.children - total);
      for (const child of rows) {
        const key = 'of ' + child.key;
        const branch = { label: visible(child.address), key, list: { of: child.key }, actor: child };
        show(path + '/' + child.key, level + 1, branch);
      }
    };
    for (const [label, key, list] of this.groups()) show(key, 0, { label, key, list });
    for (const key of this.lists.keys()) if (!reached.has(key)) this.lists.delete(key);

    // Rows that stay are not moved, so that they keep the focus.
    for (const [path, row] of previous) if (!this.elements.has(path)) row.remove();
    for (const [index, row] of [...this.elements.values()].entries()) {
      if (body.rows[index] !== row) body.insertBefore(row, body.rows[index] ?? null);
    }
  }

  showPager(row, { afters, page }) {
    const [text, back, forth] = row.cells[0].children;
    const passed = afters.length;
    const first = passed * PAGE_ROWS;
    const range = exact(first + 1) + '\u2013' + exact(first + page.rows.length);
    write(text, page.rows.length === 0 ? 'No more' : range + ' of ' + exact(page.total));
    back.hidden = forth.hidden = false;
    back.disabled = passed === 0;
    forth.disabled = !page.hasMore;
    back.onclick = () => {
      afters.length = Math.min(afters.length, passed - 1);
      this.update();
    };
    forth.onclick = () => {
      afters[passed] = page.rows.at(-1).key;
      this.update();
    };
  }
}

function figuresOf(actor) {
  const { mailbox, turns, turnsPerSecond, depth, oldestMs } = actor;
  const faint = (text) => ({ text, style: 'faint' });
  const waiting = { text: count(depth), style: depth > 0 ? 'warn' : 'faint' };
  return [faint(mailbox), faint(thread(actor)), count(turns), rate(turnsPerSecond), waiting, duration(oldestMs)];
}

function showElsewhere(row, missing) {
  const [text, back, forth] = row.cells[0].children;
  write(text, exact(missing) + ' more in the store, on other nodes or on a silent worker');
  back.hidden = forth.hidden = true;
}

function buildBranch(row) {
  const cell = row.insertCell();
  append(cell, 'button', 'toggle');
  append(cell, 'bdi');
  append(cell, 'small');
  return row;
}

function buildPager(row) {
  const cell = append(row, 'td', 'pager');
  cell.colSpan = 3;
  append(cell, 'span');
  append(cell, 'button').textContent = 'Previous';
  append(cell, 'button').textContent = 'Next';
  for (let column = cell.colSpan; column < table.tHead.rows[0].cells.length; column++) append(row, 'td', 'extra');
  return row;
}
`;
