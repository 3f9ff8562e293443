import { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { defineActor } from 'postlane';

class Refusal extends TypeError {
  token = 'secret';
  retry = () => {};
}

class User {
  #id = 7;
  password = 'secret';
  get id() {
    return this.#id;
  }
  toJSON() {
    return { kind: 'user', pass: this.password };
  }
  toString() {
    return `user ${this.#id}`;
  }
}

const fixed = (error) => Object.assign(error, { stack: `at ${error.message}` });
const refusal = () => fixed(new Refusal('refused', { cause: fixed(new Error('closed')) }));

function request() {
  const req = new IncomingMessage(new Socket());
  req._addHeaderLines(['Host', 'shop', 'Cookie', 'secret'], 4);
  return Object.assign(req, { method: 'GET', url: '/cart' });
}

/** Each makes some calls on a logger. What it returns is compared too. */
export const uses = {
  errors(log) {
    log.error(refusal());
    log.error({ err: refusal(), failure: refusal(), nested: { error: refusal() } }, 'fields');
    log.error({ err: fixed(new AggregateError([refusal()], 'many')) });
    log.error(Object.freeze(refusal()), 'frozen');
  },
  formats(log) {
    log.info('%s has %d of %o, 100%%', new User(), '3', { password: 'secret', n: 1 });
    log.info({ level: 'gold', msg: 'a field', worker: undefined });
    log.info(null, 'nothing');
    log.info(42);
  },
  values(log) {
    const cycle = { name: 'loop' };
    cycle.self = cycle;
    const simple = { big: 2n ** 70n, when: new Date(0), bytes: Buffer.from('ab'), nan: NaN };
    const odd = { url: new URL('http://shop/a'), map: new Map([[1, 2]]), symbol: Symbol('s') };
    log.info({ cycle, ...simple, ...odd, list: [() => {}, Promise.resolve(), new WeakMap()] });
    log.info({ account: new User(), user: new User(), password: 'secret' });
    log.info({
      get broken() {
        throw new Error('unreadable');
      },
    });
  },
  http(log) {
    const res = new ServerResponse(request()).setHeader('etag', 'v1');
    log.info({ req: request(), res });
    log.info(request());
    log.info(res);
  },
  children(log) {
    const child = log.child({ user: new User(), password: 'secret' }, { msgPrefix: '[a] ' });
    child.setBindings({ step: 1 });
    child.child({ pin: 1 }, { redact: ['pin'] }).info({ pin: 2 }, 'redacted');
    const verbose = log.child({}, { level: 'trace' });
    verbose.trace('own level');
    log.trace('hidden');
    log.child({}, { customLevels: { notice: 33 } }).notice('own custom level');
    return [verbose.level, child.msgPrefix, child.bindings().step, child.bindings().app];
  },
  childFunctions(log) {
    const serializers = { user: (user) => `${user}`, err: (error) => error.retry.name };
    const own = log.child({ user: new User() }, { serializers });
    own.info({ user: new User() }, 'own serializer');
    own.error(refusal(), 'own error');
    const formatters = { log: ({ a, ...rest }) => ({ a: a + 1, ...rest }) };
    log.child({}, { formatters }).info({ a: 1 }, 'formatted');
  },
  levels(log) {
    for (const level of Object.keys(log.levels.values)) log[level](level);
    return [log.level, log.levelVal, log.levels, log.isLevelEnabled('debug')];
  },
  throwing(log) {
    log.info({ bomb: 'secret' }, 'kept');
    log.child({}, { level: 'debug' }).debug({ bomb: 'secret' }, 'kept by a child');
  },
};

export const Talker = defineActor({
  name: 'Talker',
  module: import.meta.url,
  on: {
    use(name) {
      return uses[name](this.log);
    },
    fail() {
      throw Object.freeze(refusal());
    },
    flood({ count, done }) {
      for (let i = 0; i < count; i++) this.log.warn('x'.repeat(2 ** 20));
      if (done) new BroadcastChannel(done).postMessage('done');
    },
    print() {
      console.log('out');
      console.error('err');
    },
  },
});
