import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';

/**
 * Announcements for all of a system's threads. Unlike a lane it can carry shared memory, is never
 * full, and can be read on demand: a thread that meets something unknown calls `catchUp`, and so
 * sees every announcement whose `post` has returned.
 */
export class Broadcast<Announcement> {
  private readonly channel: BroadcastChannel;
  private early: Announcement[] = [];
  private onAnnouncement = (announcement: Announcement): unknown => this.early.push(announcement);
  private closed = false;

  /** Announcements posted before this are not seen. The channel does not keep the process alive. */
  constructor(name: string) {
    this.channel = new BroadcastChannel(name);
    this.channel.onmessage = (event) => this.onAnnouncement((event as { data: Announcement }).data);
    this.channel.unref();
  }

  /** Hands over `first`, then those heard so far, then each as it comes. */
  listen(
    first: readonly Announcement[],
    onAnnouncement: (announcement: Announcement) => void,
  ): void {
    this.onAnnouncement = onAnnouncement;
    this.early = [...first, ...this.early].reverse();
    this.catchUp();
  }

  /** To every thread, this one included. */
  post(announcement: Announcement): void {
    if (!this.closed) this.channel.postMessage(announcement);
    this.onAnnouncement(announcement);
  }

  catchUp(): void {
    while (this.early.length > 0) this.onAnnouncement(this.early.pop() as Announcement);
    while (!this.closed) {
      const next = receiveMessageOnPort(this.channel as unknown as MessagePort);
      if (next === undefined) return;
      this.onAnnouncement(next.message);
    }
  }

  close(): void {
    this.closed = true;
    this.channel.close();
  }
}
