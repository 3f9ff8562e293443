/**
 * One call on a FIFO queue. `start` and `end` come from one clock, and a call precedes another
 * only if its `end` is less than the other's `start`. A call that crashed has `end: Infinity`:
 * it took effect at any time after its start, or never.
 */
export interface Operation {
  kind: 'enqueue' | 'dequeue';
  /** Each value is enqueued once. Absent for a dequeue that found nothing, or that crashed. */
  value?: string | number;
  start: number;
  end: number;
}

const MAX_STATES = 200_000;

const crashed = (operation: Operation) => operation.end === Infinity;

/**
 * Whether the calls can be put in one order that respects real time and in which they behave as a
 * FIFO queue that starts empty. To catch a stranded value, end the history with an empty dequeue.
 *
 * A depth-first search that never visits a state twice. With one consumer and few crashed dequeues
 * it is quick up to a few thousand calls. It is exponential at worst, and then throws.
 */
export function isLinearizable(history: readonly Operation[]): boolean {
  const enqueued = history.filter(({ kind }) => kind === 'enqueue').map(({ value }) => value);
  if (enqueued.includes(undefined) || new Set(enqueued).size < enqueued.length) {
    throw new Error('Each enqueue needs a value of its own');
  }
  const takers = new Map<Operation['value'], Operation>();
  for (const call of history) {
    if (call.kind === 'enqueue' || call.value === undefined) continue;
    if (crashed(call)) throw new Error('A crashed dequeue returns no value');
    if (takers.has(call.value)) return false;
    takers.set(call.value, call);
  }
  // A crashed enqueue that nobody saw may as well not have happened.
  const calls = history
    .filter((call) => call.kind === 'dequeue' || !crashed(call) || takers.has(call.value))
    .sort((a, b) => a.start - b.start);
  const isOptional = (call: Operation) => call.kind === 'dequeue' && crashed(call);
  const firstCrash = calls.find(isOptional)?.start ?? Infinity;

  /** False when `behind` is known to leave the queue before `ahead` can. */
  const canFollow = (ahead: Operation['value'], behind: Operation['value']) =>
    (takers.get(behind)?.end ?? Infinity) >= (takers.get(ahead)?.start ?? firstCrash);

  function apply(call: Operation, queue: Operation['value'][]) {
    if (call.kind === 'enqueue') {
      return queue.every((ahead) => canFollow(ahead, call.value)) ? [...queue, call.value] : null;
    }
    if (crashed(call)) return queue.length > 0 && !takers.has(queue[0]) ? queue.slice(1) : null;
    return queue[0] === call.value ? queue.slice(1) : null;
  }

  const visited = new Set<string>();
  const stack = [{ left: calls.map((_, index) => index), queue: [] as Operation['value'][] }];
  for (let state = stack.pop(); state; state = stack.pop()) {
    const { left, queue } = state;
    if (left.every((index) => isOptional(calls[index]))) return true;
    // The calls that may come next. The rest of `left` follows from them, and so does the state,
    // given that values which nobody dequeues are interchangeable.
    const ready: number[] = [];
    let firstEnd = Infinity;
    for (const index of left) {
      if (calls[index].start > firstEnd) break;
      firstEnd = Math.min(firstEnd, calls[index].end);
      ready.push(index);
    }
    const key = JSON.stringify([ready, queue.map((value) => (takers.has(value) ? value : null))]);
    if (visited.has(key)) continue;
    visited.add(key);
    if (visited.size > MAX_STATES) throw new Error('Too many calls overlap: shorten the history');
    for (const index of ready.reverse()) {
      const next = apply(calls[index], queue);
      if (next) stack.push({ left: left.filter((other) => other !== index), queue: next });
    }
  }
  return false;
}
