import { expect, it } from 'vitest';
import { PostlaneError } from '../../../dist/mailboxes/errors.js';
import {
  ACCEPT,
  FrameReader,
  joinFrame,
  readHeader,
  readJoin,
} from '../../../dist/transports/websocket/frames.js';
import { redialDelayMs } from '../../../dist/transports/websocket/options.js';
import { ResendBuffer } from '../../../dist/transports/websocket/resend-buffer.js';
import { seeded } from '../../support/random.ts';

function framesOf(lengths: number[]) {
  const buffer = new ResendBuffer();
  const frames: Buffer[] = [];
  for (const [index, length] of lengths.entries()) {
    if (buffer.reserve(length) < 0) buffer.renew(length);
    buffer.publish(length);
    while (index % 3 === 2 && buffer.hasUnsent) frames.push(buffer.next(0));
  }
  return frames;
}

it('raises only its own errors, and stays within bounds, on 20,000 damaged streams', () => {
  const random = seeded(5);
  const below = (limit: number) => Math.floor(random() * limit);
  const short = framesOf([0, 3, 9, 1, 2, 5, 8, 0, 0]);
  const long = framesOf([2, 70_000, 1]);
  const join = joinFrame({ type: ACCEPT, number: 0, received: 0, id: 'ab', partner: 'cd' });
  const damage = (frame: Buffer) => {
    const copy = Buffer.from(random() < 0.2 ? frame.subarray(0, below(40)) : frame);
    for (let flips = below(3); flips > 0; flips--) {
      copy[below(Math.min(copy.length, 40))] = [0, 4, 5, 255, below(256)][below(5)];
    }
    return copy;
  };
  const problems = new Set<string>();
  const receive = ({ bytes }: any, offset: number, length: number) => {
    if (offset + length > bytes.length) throw new RangeError('a record is out of bounds');
  };
  for (let round = 0; round < 20_000; round++) {
    const reader = new FrameReader();
    try {
      if (round % 10 === 0) readJoin(damage(join), ACCEPT);
      for (const intact of round % 8 === 0 ? long : short) {
        const frame = random() < 0.5 ? damage(intact) : intact;
        reader.read(frame, readHeader(frame), { receive });
      }
    } catch (error) {
      if (!(error instanceof PostlaneError)) throw error;
      problems.add(`${error.code}: ${error.message.replace(/\d+|undefined/g, 'N')}`);
    }
  }
  expect([...problems].sort()).toEqual(
    [
      'a frame ends inside a length',
      'a frame of N bytes has no header',
      'a frame of type N and N bytes came before the session',
      'a part does not fit its record',
      'a part is empty',
      'a record of N bytes is over the limit of N',
      'a record of N bytes overruns its frame',
      'frame N came after frame N',
      'records came between the parts of another',
    ].map((problem) => `PROTOCOL_ERROR: ${problem}`),
  );
});

it('doubles the redial delay up to its limit, with jitter', () => {
  const settings: any = { minRedialMs: 50, maxRedialMs: 2000 };
  for (const [failures, most] of [
    [0, 50],
    [3, 400],
    [5000, 2000],
  ]) {
    const delays = Array.from({ length: 50 }, () => redialDelayMs(settings, failures));
    expect(delays.filter((delay) => delay < most / 2 || delay > most)).toEqual([]);
    expect(new Set(delays).size).toBeGreaterThan(1);
  }
});
