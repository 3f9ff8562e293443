// What actors under test did, told to the test beside their mailboxes. It works from any thread.

import { randomUUID } from 'node:crypto';
import { BroadcastChannel, receiveMessageOnPort } from 'node:worker_threads';

/** For an actor: adds `value` to the notes with this id. */
export function note(id, value) {
  const channel = new BroadcastChannel(id);
  channel.postMessage(value);
  channel.close();
}

/** For a test: `read` gives all that has been noted so far, in order. */
export function openNotes(onFinished) {
  const id = randomUUID();
  const channel = new BroadcastChannel(id);
  const values = [];
  channel.onmessage = ({ data }) => values.push(data);
  onFinished(() => channel.close());
  const read = () => {
    for (let next = receiveMessageOnPort(channel); next; next = receiveMessageOnPort(channel)) {
      values.push(next.message);
    }
    return [...values];
  };
  return { id, read };
}
