import { runInThisContext } from 'node:vm';
import { describe, expect, it } from 'vitest';
import { PostlaneError } from '../../../dist/mailboxes/errors.js';
import { memoryOf } from '../../../dist/mailboxes/memory.js';
import { Decoder, Encoder } from '../../../dist/transports/codec/index.js';
import { copy, decoder, encode, encoder, extension, nest, Ref, thrownBy } from './values.ts';

class User {}
class Registry extends Map {}
class Stack extends Array {}
const save = () => {};
const detached = new Uint8Array(8);
structuredClone(detached, { transfer: [detached.buffer] });

function refusalOf(value: unknown) {
  const error = thrownBy(() => encode(value));
  expect(error).toBeInstanceOf(PostlaneError);
  expect(error.code).toBe('NOT_SERIALIZABLE');
  return error.message;
}

describe('the encoder refuses', () => {
  it.each<[string, unknown]>([
    ['payload is a function', save],
    ['payload.user.save is a function', { user: { save } }],
    ['payload[1] is a symbol', [0, Symbol('s')]],
    ["payload['a b\\n'] is an instance of User", { 'a b\n': new User() }],
    ["payload.get('k').save is a function", new Map([['k', { save }]])],
    ['payload.values()[0] is a function', new Map([[{}, save]])],
    ['payload.keys()[0] is a function', new Map([[save, 1]])],
    ['payload.keys()[1] is a function', new Set([1, save])],
    ['payload.cause is a function', new Error('e', { cause: save })],
    ['payload.save is a function', Object.assign(Object.create(null), { save })],
    ['payload.to[0] is a function', { to: new Ref([save]) }],
    ['payload is an instance of Registry', new Registry()],
    ['payload is an instance of Stack', new Stack()],
    ['payload is an instance of Map', runInThisContext('new (class Map {})()')],
    ['payload is an instance of Date', Object.create(Date.prototype)],
    ['payload is an instance of Number', Object(1)],
    ['payload is an instance of Promise', Promise.resolve()],
    ['payload is an instance of WeakMap', new WeakMap()],
    ['payload is an instance of SharedArrayBuffer', new SharedArrayBuffer(1)],
    ['payload is a view of a SharedArrayBuffer', new Int32Array(new SharedArrayBuffer(4))],
    ['payload is a resizable ArrayBuffer', new ArrayBuffer(1, { maxByteLength: 2 })],
    ['payload is backed by a detached ArrayBuffer', detached],
    ['payload is an imitation of binary data', Object.create(Uint8Array.prototype)],
    ['payload is an object with a prototype of its own', Object.create({ a: 1 })],
    ['payload.a has the symbol key Symbol(k)', { a: { [Symbol('k')]: 1 } }],
    ['payload[0] has the symbol key Symbol(k)', [Object.assign([], { [Symbol('k')]: 1 })]],
    ["payload is an array with the extra property 'index'", /a/.exec('a')],
    ["payload is an array with the extra property 'x'", Object.assign(new Array(1), { x: 1 })],
    ["payload is a Map with the extra property 'x'", Object.assign(new Map(), { x: 1 })],
    ['payload is a RegExp of over 32768', new RegExp('a'.repeat(32_769))],
    ['payload is a RegExp whose lastIndex', Object.assign(/a/, { lastIndex: '1' })],
  ])('%s', (start, value) => {
    expect(refusalOf(value).slice(0, start.length)).toBe(start);
    expect(copy({ next: [1] })).toEqual({ next: [1] });
  });

  it('a cycle, whether it runs out of depth or of room first', () => {
    const parent: any = { text: 'x'.repeat(100), children: [] };
    parent.children.push({ parent });
    const text = 'reply.tree.children[0].parent refers back to reply.tree,';
    expect(() => encoder.encode({ tree: parent }, 'reply')).toThrow(text);
    expect(() => new Encoder({ maxBytes: 500 }).encode({ tree: parent }, 'reply')).toThrow(text);
  });

  it.each<[string, (inner: unknown) => unknown]>([
    ['arrays', (inner) => [inner]],
    ['objects', (inner) => ({ inner })],
    ['Maps', (inner) => new Map([[0, inner]])],
    ['Sets', (inner) => new Set([inner])],
    ['errors', (cause) => new Error('', { cause })],
    ['refs', (inner) => new Ref(inner)],
  ])('%s past 256 levels, where the decoder stops too', (_, wrap) => {
    const bytes = encode(nest(256, wrap));
    expect(Buffer.compare(encode(decoder.decode(bytes)), bytes)).toBe(0);
    expect(() => new Decoder({ maxDepth: 255, extension }).decode(bytes)).toThrow('255 levels');
    const message = refusalOf(nest(257, wrap));
    expect(message).toContain('is nested more than 256 levels deep');
    expect(message.length).toBeLessThan(400);
  });

  it('a large object that is too deep only where it appears again', () => {
    const shared = nest(200, (inner) => [inner], 'x'.repeat(5000));
    expect(refusalOf([shared, nest(100, (inner) => [inner], shared)])).toContain('levels deep');
  });

  it('a value that a getter changes under it', () => {
    const shrinking: any = {
      get a() {
        return delete shrinking.b;
      },
      b: 1,
      c: 2,
    };
    const growing = new Set<unknown>();
    growing.add({
      get a() {
        return growing.add(1).size;
      },
    });
    expect(refusalOf(shrinking)).toContain('payload changed while');
    expect(refusalOf(growing)).toContain('payload changed while');
  });

  it('a call from a getter, before it writes a byte', () => {
    const memory = memoryOf(new Uint8Array(256));
    const codes: string[] = [];
    const value = {
      get a() {
        const before = Buffer.from(memory.bytes);
        codes.push(thrownBy(() => encoder.write(1, memory, 0, 256, 'payload')).code);
        codes.push(thrownBy(() => encoder.writeString('name', memory, 0, 256)).code);
        codes.push(thrownBy(() => encoder.encode({}, 'payload')).code);
        return before.equals(memory.bytes);
      },
    };
    const end = encoder.write(value, memory, 0, 256, 'payload');
    expect(codes).toEqual(Array(3).fill('NOT_SERIALIZABLE'));
    expect(decoder.read(memory, 0, end)).toEqual({ a: true });
  });

  it('nothing afterwards, when a getter has thrown', () => {
    const error = new Error('mine');
    const value = {
      get a() {
        throw error;
      },
    };
    expect(thrownBy(() => encode([value]))).toBe(error);
    expect(copy([1])).toEqual([1]);
  });
});

describe('the size limit', () => {
  it('is exact, and is an error only when room is not what lacks', () => {
    const small = new Encoder({ maxBytes: 10 });
    const memory = memoryOf(new Uint8Array(64));
    const over = 'x'.repeat(10);
    expect(small.write('x'.repeat(9), memory, 5, 64, 'state')).toBe(15);
    expect(small.write(over, memory, 5, 14, 'state')).toBe(-1);
    expect(thrownBy(() => small.write(over, memory, 5, 15, 'state'))).toMatchObject({
      code: 'MESSAGE_TOO_LARGE',
      message: expect.stringContaining('state takes more than the limit of 10 bytes'),
    });
    expect(thrownBy(() => small.writeString(over, memory, 0, 64)).code).toBe('MESSAGE_TOO_LARGE');
    expect(() => new Decoder({ maxBytes: 10 }).decode(encode(over))).toThrow('size limit');
  });

  it('stops a value that doubles at each level after a few thousand visits', () => {
    let visits = 0;
    const leaf = {
      get a() {
        return ++visits;
      },
    };
    const doubling = nest(100, (inner) => [inner, inner], leaf);
    expect(thrownBy(() => encode(doubling)).code).toBe('MESSAGE_TOO_LARGE');
    expect(visits).toBeLessThan(5000);
  });

  it('stops a vast sparse array without walking it', () => {
    expect(thrownBy(() => encode(new Array(2 ** 32 - 1))).code).toBe('MESSAGE_TOO_LARGE');
  });

  it('must be in range, as must the depth', () => {
    expect(() => new Encoder({ maxBytes: 0 })).toThrow('maxBytes must be');
    expect(() => new Decoder({ maxDepth: 1025 })).toThrow('maxDepth must be');
    const deepest = new Encoder({ maxDepth: 1024 }).encode(
      nest(1024, (a) => ({ a })),
      'state',
    );
    expect(new Decoder({ maxDepth: 1024 }).decode(deepest)).toHaveProperty('a.a.a');
  });
});
