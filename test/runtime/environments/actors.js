import { defineActor, fanIn, MailboxFullError, PostlaneError, scatter, waitFree } from 'postlane';

export const Echo = defineActor({
  name: 'Echo',
  module: import.meta.url,
  state: () => ({ seen: [] }),
  on: {
    echo: (value) => value,
    keep(value) {
      return this.state.seen.push(value);
    },
    fail() {
      throw new MailboxFullError('full');
    },
    isOurs: (error) => error instanceof PostlaneError,
    async gather(ref) {
      await fanIn([1], ref, 'keep');
      return scatter([ref, this.spawn(Echo, { mailbox: waitFree() })], 'echo', 2);
    },
    log() {
      this.log.warn({ err: new RangeError('logged') }, 'a line');
    },
  },
});
