import { MAX_BODY_BYTES, Refusal } from './refusal.ts';

/** A body that is too long is still read to its end, as a decoy's is, but not kept. */
export async function readJson(body: AsyncIterable<Uint8Array> | null): Promise<unknown> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  try {
    for await (const chunk of body ?? []) {
      size += chunk.length;
      if (size <= MAX_BODY_BYTES) chunks.push(chunk);
    }
    if (size <= MAX_BODY_BYTES) return JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)));
  } catch {
    // The parser's message would quote a code.
  }
  throw new Refusal('unparsable_request', `the body has to be JSON of ${MAX_BODY_BYTES} bytes at most`);
}
