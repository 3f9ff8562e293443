import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';

/**
 * Announcements for all of a system's threads. Unlike a lane it can carry shared memory, is never
 * full, and can be read on demand: a thread that meets something unknown calls `catchUp`, and so
 * sees every announcement whose `post` has returned.
 */
export class Broadcast<Notice> {
  private readonly channel: BroadcastChannel;
  private early: Notice[] = [];
  private onNotice = (notice: Notice): unknown => this.early.push(notice);
  private closed = false;

  /** Announcements posted before this are not seen. The channel does not keep the process alive. */
  constructor(name: string) {
    this.channel = new BroadcastChannel(name);
    this.channel.onmessage = (event) => this.onNotice((event as { data: Notice }).data);
    this.channel.unref();
  }

  /** Hands over `first`, then those heard so far, then each as it comes. */
  listen(first: readonly Notice[], onNotice: (notice: Notice) => void): void {
    this.onNotice = onNotice;
    this.early = [...first, ...this.early].reverse();
    this.catchUp();
  }

  /** To every thread, this one included. */
  post(notice: Notice): void {
    if (!this.closed) this.channel.postMessage(notice);
    this.onNotice(notice);
  }

  catchUp(): void {
    while (this.early.length > 0) this.onNotice(this.early.pop() as Notice);
    while (!this.closed) {
      const next = receiveMessageOnPort(this.channel as unknown as MessagePort);
      if (next === undefined) return;
      this.onNotice(next.message);
    }
  }

  close(): void {
    this.closed = true;
    this.channel.close();
  }
}
