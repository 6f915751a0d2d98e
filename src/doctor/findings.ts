// What a check has found, and the words for the errors that lead to it.
import { codeOf, messageOf } from '../base/errors.ts';

export interface Finding {
  /** Such as name, tcp, tls or key. */
  readonly check: string;
  /** `failed` keeps the link from working, `warning` limits it, and `unknown` could not be told. */
  readonly status: 'ok' | 'failed' | 'warning' | 'unknown';
  readonly detail: string;
  readonly advice?: string;
  readonly ms?: number;
  readonly bitsPerSecond?: number;
}

export type Note = (finding: Finding) => void;
type Words = Pick<Finding, 'detail' | 'advice'>;

export const ANOTHER_WAY = 'try another network, or ask for a link to another way in';

export function aboutTcp(error: unknown): Words {
  const code = codeOf(error);
  if (code === 'ECONNREFUSED') {
    return {
      detail: 'the port refuses connections',
      advice: 'Check that the server runs and that the link has its port. A filter on the way can refuse too.',
    };
  }
  if (code === 'ETIMEDOUT') {
    return {
      detail: 'the port does not answer',
      advice: `The server is off, its firewall is closed, or the address is blocked: ${ANOTHER_WAY}.`,
    };
  }
  return { detail: `cannot connect (${code ?? messageOf(error)})`, advice: "Check this machine's own connection." };
}

export function aboutCarrier(type: string, error: unknown): Words {
  const [code = '', detail] = [codeOf(error), messageOf(error).trim()];
  if (/CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/.test(code)) {
    return { detail, advice: "Check this machine's date. If it is right, the server needs a new certificate." };
  }
  if (/CERT|SIGNATURE/.test(code) || /\bpin\b|certificate/.test(detail)) {
    return {
      detail,
      advice:
        'The server has another certificate now, or somebody on the way answers in its place: ask for a new link.',
    };
  }
  if (type === 'quic') {
    return { detail, advice: 'QUIC needs UDP, which many networks block: open the port for UDP, or use a TCP way in.' };
  }
  if (type !== 'tls') {
    return { detail, advice: "The link's path may be wrong, or a web server in front does not pass it on." };
  }
  if (code.startsWith('ERR_SSL')) {
    return { detail: `the handshake failed (${code})`, advice: 'The port may not speak TLS: check the link.' };
  }
  return {
    detail,
    advice: `The port does not speak TLS, or a filter stops the handshake, perhaps for its server name: ${ANOTHER_WAY}.`,
  };
}
