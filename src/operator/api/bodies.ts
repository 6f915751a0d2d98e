// Outline Manager sends JSON, a form or nothing, and bots send multipart too. Routes see only JSON, of a bounded size.
const FORM = /^(application\/x-www-form-urlencoded|multipart\/form-data)\b/i;

const refuse = (status: number, code: string, message: string): Response =>
  Response.json({ code, message }, { status, headers: { 'Access-Control-Allow-Origin': '*' } });

async function readBounded({ body }: Request, mostBytes: number): Promise<Buffer<ArrayBuffer> | undefined> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  // Cancelling would cut the connection before the refusal is sent.
  for await (const chunk of body?.values({ preventCancel: true }) ?? []) {
    size += chunk.length;
    if (size > mostBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

async function toJson(bytes: Buffer<ArrayBuffer>, type: string): Promise<string> {
  const text = new TextDecoder().decode(bytes).trim();
  // `curl -d` calls JSON a form.
  if (!FORM.test(type) || /^[{[]|^$/.test(text)) return text || '{}';
  const form = await new Response(bytes, { headers: { 'Content-Type': type } }).formData();
  return JSON.stringify(Object.fromEntries(form));
}

/** The request as routes want it, or the refusal of its body. */
export async function withJsonBody(request: Request, mostBytes: number): Promise<Request | Response> {
  const { url, method } = request;
  if (!['POST', 'PUT', 'PATCH'].includes(method)) return request;
  try {
    const bytes = await readBounded(request, mostBytes);
    if (!bytes) return refuse(413, 'PayloadTooLarge', `a body may have ${mostBytes} bytes at most`);
    const body = await toJson(bytes, request.headers.get('Content-Type') ?? '');
    const headers = new Headers([...request.headers].filter(([name]) => !/^(content|transfer)-/.test(name)));
    headers.set('Content-Type', 'application/json');
    return new Request(url, { method, headers, body });
  } catch {
    return refuse(400, 'InvalidContent', 'the body is cut short, or is not the form that it claims to be');
  }
}
