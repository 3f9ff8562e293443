// The page's first module: it polls, and fills everything in.
import type { ActorStats, SystemStats, WorkerStats } from '../../telemetry/stats-types.ts';
import {
  byId,
  bytes,
  type Cell,
  clock,
  count,
  duration,
  faint,
  fill,
  name,
  rate,
  thread,
  visible,
  write,
} from './format.ts';
import { Plot } from './plot.ts';
import type { State } from './protocol.ts';
import { Tree } from './tree.ts';

const POLL_MS = 1_000;
/** With very many actors, the page rests this many times as long as its last look took. */
const REST = 4;
const MAX_POLL_MS = 5_000;
const EVENTS: Record<string, [text: string, style: string]> = {
  restart: ['restarted', 'warn'],
  error: ['threw', 'faint'],
  'actor-failed': ['failed', 'bad'],
  'worker-died': ['died', 'bad'],
  'store-failed': ['failed', 'bad'],
  'peer-down': ['went away', 'warn'],
};

const main = byId('main');

/** The token leaves the address bar, and so screenshots, but outlasts a reload. */
function takeToken(): void {
  if (location.hash.length <= 1) return;
  sessionStorage.setItem('token', encodeURIComponent(location.hash.slice(1)));
  history.replaceState(null, '', location.pathname);
}

async function get<T>(path: string): Promise<T> {
  const headers = { authorization: `Bearer ${sessionStorage.getItem('token') ?? ''}` };
  const response = await fetch(path, { headers });
  if (response.ok) return response.json();
  throw Object.assign(new Error(await response.text()), { status: response.status });
}

function setStatus(text: string, style: string, notice = ''): void {
  write(byId('status'), text);
  byId('status').className = style;
  write(byId('notice'), notice);
  byId('notice').hidden = notice === '';
  main.classList.toggle('stale', notice !== '');
}

function showError({ status }: { status?: number }): void {
  if (status === 429) return;
  if (status !== 401)
    setStatus(
      'Disconnected',
      'bad',
      'The system does not answer. It may have shut down. Still trying.',
    );
  else
    setStatus(
      'Locked',
      'bad',
      'This page needs its token. Open the whole of inspector.url, with the part after #.',
    );
}

const throughput = new Plot('throughput', rate);
const backlog = new Plot('backlog', count);
const tree = new Tree(get, showError);

function showTiles(stats: SystemStats): void {
  const tile = (id: string, text: string, style = ''): void => {
    write(byId(id), text);
    byId(id).className = style;
  };
  tile('actors', count(stats.actors));
  tile('rate', rate(stats.turnsPerSecond));
  tile('depth', count(stats.depth));
  tile('oldest', duration(stats.oldestMs));
  tile('restarts', count(stats.restarts), stats.restarts > 0 ? 'warn' : '');
  tile('dead', count(stats.deadLetters), stats.deadLetters > 0 ? 'warn' : '');
}

function showPlaces({ node, url, stats }: State): void {
  const { workers, peers, store } = stats;
  const labelOf = (each: Partial<WorkerStats>): Cell => {
    if (each.turns !== undefined) return thread(each.worker);
    return name(
      thread(each.worker) + (each.blockedBy ? `: blocked by ${each.blockedBy}` : ': not answering'),
      'bad',
    );
  };
  fill(
    'threads',
    [stats.main, ...workers].map((each) => [
      labelOf(each),
      count(each.actors),
      rate(each.turnsPerSecond),
      count(each.depth),
      duration(each.oldestMs),
    ]),
  );
  const own =
    node === undefined
      ? []
      : [[name(node), name(url ? `this node, ${url}` : 'this node', 'faint'), '']];
  fill('nodes', [
    ...own,
    ...peers.map((peer) => [
      name(peer.node),
      peer.connected ? { text: 'connected', style: 'good' } : { text: 'dialling', style: 'warn' },
      bytes(peer.bufferedBytes),
    ]),
  ]);
  byId('store').hidden = !store;
  if (!store) return;
  const { p50, p99, max } = store.commitMs;
  fill('commits', [
    [
      count(store.commits),
      ...[p50, p99, max].map(duration),
      count(store.depth),
      duration(store.oldestMs),
    ],
  ]);
}

function showRanking(
  id: string,
  actors: readonly ActorStats[],
  by: 'turnsPerSecond' | 'depth',
  cellsOf: (actor: ActorStats) => Cell[],
): void {
  const rows = fill(
    id,
    actors.map((actor) => [name(actor.address), ...cellsOf(actor)]),
  );
  for (const [index, actor] of actors.entries())
    rows[index].style.setProperty('--share', String(actor[by] / actors[0][by]));
}

function show(state: State): void {
  const { node = '', stats, failures, deadLetters } = state;
  main.hidden = false;
  document.title = `${node && `${visible(node)} \u2013 `}postlane inspector`;
  write(byId('node'), visible(node));
  showTiles(stats);
  throughput.add(Date.now(), stats.turnsPerSecond);
  backlog.add(Date.now(), stats.depth);
  showPlaces(state);
  const busy = stats.busiest.filter((actor) => actor.turnsPerSecond >= 0.05);
  showRanking('busiest', busy, 'turnsPerSecond', (actor) => [
    faint(thread(actor.worker)),
    rate(actor.turnsPerSecond),
    count(actor.depth),
  ]);
  showRanking('deepest', stats.deepest, 'depth', (actor) => [
    faint(actor.mailbox),
    count(actor.depth),
    duration(actor.oldestMs),
  ]);
  fill(
    'failures',
    failures.map((line) => {
      const [text, style] = EVENTS[line.type];
      return [
        name(line.subject),
        name(text + (line.name && ` in ${line.name}`), style),
        faint(line.cause),
        count(line.count),
        faint(clock(line.at)),
      ];
    }),
  );
  fill(
    'letters',
    deadLetters.map((line) => [
      name(line.subject),
      name(line.name),
      faint(line.cause),
      count(line.count),
      faint(clock(line.at)),
    ]),
  );
}

let isPaused = false;
let wake = (): void => {};

async function look(): Promise<void> {
  const state = await get<State>('api/state');
  if (isPaused) return;
  show(state);
  setStatus('Live', 'good');
  await tree.refresh(state.stats);
}

byId('pause').addEventListener('click', () => {
  isPaused = !isPaused;
  write(byId('pause'), isPaused ? 'Resume' : 'Pause');
  if (isPaused) setStatus('Paused', '');
  else wake();
});
addEventListener('hashchange', () => wake());
document.addEventListener('visibilitychange', () => wake());

for (;;) {
  const began = performance.now();
  takeToken();
  if (!isPaused && !document.hidden) await look().catch(showError);
  const restMs = Math.min(MAX_POLL_MS, Math.max(POLL_MS, REST * (performance.now() - began)));
  await new Promise<void>((resolve) => {
    wake = resolve;
    setTimeout(resolve, restMs);
  });
}
