import fc from 'fast-check';
import { expect, it } from 'vitest';
import { createSharedQueue } from '../../../dist/mailboxes/wait-free/open.js';
import { Port } from '../../../dist/transports/threads/port.js';
import { createSharedMemory } from '../../../dist/transports/threads/shared-memory.js';

/** Two ports on one thread, with lanes so small that most runs spill. */
function pair(laneBytes: number) {
  const inboxes = [0, 1].map(() =>
    createSharedQueue({ algorithm: 'lanes', producers: 2, laneBytes }),
  );
  const sharedMemory = { ...createSharedMemory(2), inboxes };
  return [new Port(sharedMemory, 0), new Port(sharedMemory, 1)];
}

const step = fc.oneof(
  { weight: 6, arbitrary: fc.record({ write: fc.integer({ min: 1, max: 3_000 }) }) },
  { weight: 1, arbitrary: fc.record({ write: fc.integer({ min: 16_000, max: 70_000 }) }) },
  { weight: 2, arbitrary: fc.record({ drain: fc.integer({ min: 1, max: 20 }) }) },
  { weight: 1, arbitrary: fc.constant({}) },
);

it('records of any size arrive whole and in order, however often the lane fills', () => {
  let spills = 0;
  const property = fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps: any[]) => {
    const [sender, reader] = pair(2 ** 15);
    const writer = sender.writerTo(1);
    const sent: Buffer[] = [];
    const received: Buffer[] = [];
    const receiver = {
      receive: (_from, { bytes }, at, end) => received.push(Buffer.from(bytes.subarray(at, end))),
    };
    for (const { write, drain } of steps) {
      if (write) {
        // The first byte is never 0, which marks a piece.
        const record = Buffer.alloc(write, `r${sent.length},`);
        const offset = writer.reserve(write);
        record.copy(writer.memory.bytes, offset);
        writer.publish(write);
        sent.push(record);
      } else if (drain) reader.inbox.drain(receiver, drain);
      else sender.flush();
    }
    if (sender.isSpilling) spills++;
    while (reader.inbox.drain(receiver, 10) > 0 || sender.flush());
    expect(received.length).toBe(sent.length);
    expect(received.every((record, at) => record.equals(sent[at]))).toBe(true);
    expect(writer.spilledBytes).toBe(0);
  });
  fc.assert(property, { seed: 8, numRuns: 100 });
  expect(spills).toBeGreaterThan(30);
});
