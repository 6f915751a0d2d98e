// A TUN device in the place of a port. It outlasts every reload that leaves its settings alone.
import type { Context } from '../base/context.ts';
import { Gateway, type GatewayHandler } from '../device/tun/gateway.ts';
import type { SendBack, TunInbound } from '../device/tun/inbound.ts';
import type { TunSettings } from '../device/tun/settings.ts';
import type { Address } from '../net/address.ts';
import type { TcpStream } from '../net/sockets/types.ts';
import { type Front, type Service, TcpDoor } from './door.ts';

/** A reload does not wait for the device that it removes, and the next may want its name, routes and DNS. */
let lastClosing: Promise<unknown> = Promise.resolve();

class TunDoor extends TcpDoor implements GatewayHandler {
  readonly holdsMachine = true;
  private readonly settings: TunSettings;
  private readonly context: Context;
  private readonly sendBack: SendBack = (bytes, source, target) => this.gateway?.send(bytes, source, target) ?? false;
  private gateway: Gateway | undefined;

  constructor(address: Address, settings: TunSettings, context: Context) {
    super(address, {}, context.counters);
    this.settings = settings;
    this.context = context;
  }

  override async open(): Promise<void> {
    await lastClosing;
    this.gateway = await Gateway.open(this.settings, this, this.context.log, this.context.counters);
    this.address = this.gateway.address;
  }

  /** Its connections need the device until they end. */
  stopAccepting(): void {
    this.gateway?.stopAccepting();
  }

  override async close(): Promise<void> {
    super.close();
    this.lobby?.abortAll();
    lastClosing = Promise.all([lastClosing, this.gateway?.close()]).then(() => {});
    this.gateway = undefined;
    await lastClosing;
  }

  onStream(stream: TcpStream): void {
    this.accept(stream);
  }

  onDatagram(bytes: Buffer, source: Address, target: Address): void {
    const { service } = this;
    if (!service?.admitsSource(source.host)) return;
    (service.inbound as TunInbound).acceptDatagram(bytes, source, target, this.sendBack);
  }
}

export function tunPlace({ settings }: TunInbound, context: Context): Pick<Service, 'listen' | 'front'> {
  const front: Front = {
    identity: settings,
    holdsMachine: true,
    doorAt: (address) => new TunDoor(address, settings, context),
  };
  return { listen: `${settings.sides[0].own}:0`, front };
}
