import { defineKinds } from './kinds.js';

class Response {
  status = 418;
  retry = () => {};
}

export default defineKinds(import.meta.url, {
  Thrower: {
    on: {
      jam() {
        throw new RangeError('jammed');
      },
      never() {
        return new Promise(() => {});
      },
      async passOn(ref) {
        await ref.ask('jam');
      },
      wrap() {
        const inner = Object.assign(new TypeError('inner', { cause: new Response() }), {
          response: new Response(),
        });
        inner.itself = inner;
        throw new AggregateError([inner, 7], 'outer', { cause: inner });
      },
      die() {
        return new Promise(() =>
          setImmediate(() => {
            throw new Error('uncaught');
          }),
        );
      },
    },
  },
});
