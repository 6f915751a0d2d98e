// The loopback ports on which winnow meets its plugins. They belong to the process, so all its threads share one table.
const PORTS = 65_536;

/** For each port, how many hold it. */
let holders = new Uint8Array(new SharedArrayBuffer(PORTS));

export const internalPortMemory = (): SharedArrayBuffer => holders.buffer;

/** For a worker, before it serves. */
export function shareInternalPorts(memory: SharedArrayBuffer): void {
  holders = new Uint8Array(memory);
}

export const isInternalPort = (port: number): boolean => (holders[port] ?? 0) > 0;

/** Keeps clients from `port` until the function that it returns is called, once. */
export function holdInternalPort(port: number): () => void {
  Atomics.add(holders, port, 1);
  return () => void Atomics.sub(holders, port, 1);
}
