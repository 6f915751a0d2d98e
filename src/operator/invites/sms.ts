// Hands a text to the operator's own gateway.
import { codeOf } from '../../base/errors.ts';
import type { SmsSettings } from '../model.ts';
import { post } from './post.ts';
import { Refusal } from './refusal.ts';

const TWILIO_URL = 'https://api.twilio.com';

/** In the form of E.164. */
export function parsePhone(typed: string): string {
  const phone = typed.replace(/[\s().-]/g, '');
  if (/^\+[1-9]\d{6,14}$/.test(phone)) return phone;
  throw new Refusal('phone_number_invalid', 'write the phone number with + and its country code');
}

function deliver(sms: SmsSettings, to: string, text: string): ReturnType<typeof post> {
  if (sms.type === 'webhook') {
    return post(sms.url, JSON.stringify({ to, text }), { headers: { 'content-type': 'application/json' } });
  }
  const { url = TWILIO_URL, account, token, from } = sms;
  const path = url.endsWith('/Messages.json')
    ? ''
    : `/2010-04-01/Accounts/${encodeURIComponent(account)}/Messages.json`;
  const sender = /^MG[0-9a-f]{32}$/i.test(from) ? 'MessagingServiceSid' : 'From';
  const headers = {
    'content-type': 'application/x-www-form-urlencoded',
    authorization: `Basic ${Buffer.from(`${account}:${token}`).toString('base64')}`,
  };
  const form = new URLSearchParams({ To: to, [sender]: from, Body: text });
  return post(url.replace(/\/$/, '') + path, form.toString(), { headers });
}

/** A failure quotes neither the gateway's address nor its answer: the caller may hold no more than an API key. */
export async function sendSms(sms: SmsSettings, to: string, text: string): Promise<void> {
  const { status } = await deliver(sms, to, text).catch((error) => {
    throw new Refusal('sms_failure', `the SMS gateway cannot be reached (${codeOf(error) ?? 'a wrong address'})`);
  });
  if (status < 200 || status > 299) throw new Refusal('sms_failure', `the SMS gateway answered with status ${status}`);
}
