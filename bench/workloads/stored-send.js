import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { message, rate, totalOf } from '../harness/timing.js';
import { scratchDirectory, storedSide } from '../sides/stored.js';

const BLOCK = 4096;

async function each(size, work, expected) {
  const { value, cpu } = await rate(size, work, expected);
  return { value: 1e6 / value, cpu };
}

export default {
  title: 'recoverable send, alone',
  order: 140,
  unit: 'µs',
  size: 1000,
  warmUps: 2,
  targets: [{ peer: 'fdatasync', reach: 1 / 3, aim: 1 / 1.3 }],
  sides: {
    postlane: ({ size }) =>
      storedSide(1, ([adder]) => {
        const work = async () => {
          for (let i = 0; i < size; i++) await adder.send('add', message(i));
          return adder.ask('take');
        };
        return each(size, work, totalOf(size));
      }),

    // The least a durable write can cost: blocking calls, into a file that is already filled.
    async fdatasync({ size }) {
      const file = openSync(join(scratchDirectory(), 'log'), 'w');
      const block = Buffer.alloc(BLOCK, 1);
      for (let i = 0; i < size; i++) writeSync(file, block);
      fdatasyncSync(file);
      const work = () => {
        let written = 0;
        for (let i = 0; i < size; i++) {
          block.write(JSON.stringify(message(i)));
          written += writeSync(file, block, 0, BLOCK, i * BLOCK);
          fdatasyncSync(file);
        }
        return written;
      };
      return { run: () => each(size, work, size * BLOCK), close: () => closeSync(file) };
    },
  },
};
