// While a TUN device takes this machine's traffic, all that this process sends has to pass it by. That holds for every
// socket and every resolver, whoever makes them, so it is kept for the process and not handed down.

/** Only the top byte is ours, so that the rest can hold the mark of an outbound. */
export const OWN_MARK = { value: 0x77000000, mask: 0xff000000 } as const;

export interface Bypass {
  /** The network's name servers, since the system's settings may now name the device. */
  nameServers(): string[];
  /** Whether another program's packets to `host` would enter the device, or be stopped. */
  catches(host: string): boolean;
}

export const ownTraffic: { bypass: Bypass | undefined } = { bypass: undefined };
