import type { Role } from '../role.ts';
import { role as brook } from './brook/index.ts';
import { role as shadowsocks } from './shadowsocks/index.ts';
import { role as shadowsocks2022 } from './shadowsocks-2022/index.ts';
import { role as shaped } from './shaped/index.ts';
import { role as ssh } from './ssh/index.ts';
import { role as websocket } from './websocket/index.ts';

/** In the order of the gateway's index. */
export const ROLES: readonly Role[] = [shadowsocks, shadowsocks2022, websocket, brook, ssh, shaped];
