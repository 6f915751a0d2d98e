// What nodes tell each other at once, through the database. A message is a topic, a space and text. It may be lost.
import { MAX_BROADCAST_BYTES, type Store } from '../../store/store.ts';

type Topic = 'used' | 'salts';

export const MAX_TEXT_BYTES = MAX_BROADCAST_BYTES - 8;

export const tell = (store: Store, topic: Topic, text: string): Promise<void> => store.broadcast(`${topic} ${text}`);

/** Returns how to stop. */
export function hear(store: Store, topic: Topic, listener: (text: string) => void): () => void {
  return store.listen((message) => {
    if (message.startsWith(`${topic} `)) listener(message.slice(topic.length + 1));
  });
}
